"""The measurements that write the tables of docs/results.md."""
