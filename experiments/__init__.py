"""Studies that use only the public interface. Figures go to docs/figures."""
