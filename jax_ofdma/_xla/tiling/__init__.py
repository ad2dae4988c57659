"""Apply a function of one problem to a batch, in tiles that fit the limit on working memory."""

from .interface import bytes_per_problem, map_in_tiles, problems_per_tile, tiled_under_vmap

__all__ = ["bytes_per_problem", "map_in_tiles", "problems_per_tile", "tiled_under_vmap"]
