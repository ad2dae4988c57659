"""Apply a function of one problem to a batch, in tiles that fit the limit on working memory."""

from .interface import map_in_tiles, tiled_under_vmap

__all__ = ["map_in_tiles", "tiled_under_vmap"]
