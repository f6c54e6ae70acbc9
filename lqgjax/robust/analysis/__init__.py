"""How a given loop behaves: its maps, peak gains, margins and responses."""
