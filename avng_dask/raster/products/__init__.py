"""Our own L1 and L2 stores, the product folder around them, and the STAC item that commits it."""
