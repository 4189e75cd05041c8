# TEMPORARY: use autodiff.reader
