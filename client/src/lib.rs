//! Upload, download, catalog, prune and check for dhtfs.
