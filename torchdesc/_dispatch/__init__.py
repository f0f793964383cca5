"""How a primitive is called: which back end serves it, in which pieces, and on which threads."""
