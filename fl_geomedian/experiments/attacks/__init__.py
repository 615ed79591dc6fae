"""Byzantine attacks by clients and peers, and the Grid and the mod that apply them."""
