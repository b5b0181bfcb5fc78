"""UMB, the binary format of PRISM, Storm and Modest."""
