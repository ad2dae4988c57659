"""Studies that use only the public interface. Each writes its figures to docs/figures."""
