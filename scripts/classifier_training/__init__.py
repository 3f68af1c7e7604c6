"""How the judge is taught."""
