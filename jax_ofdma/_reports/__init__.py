"""Work from SINR and CQI reports, where a base station has no complex pilots."""
