"""Where rows come from. Every command reads through one `Dataset`, in `dataset.py`."""
