"""The routes that `sample` can take."""
