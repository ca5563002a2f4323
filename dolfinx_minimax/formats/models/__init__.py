"""The files of flow models, each shown as a CF dataset: ``files.py`` picks the adapter."""
