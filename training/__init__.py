"""The application on top of `torch_ssanc`: configuration, refinement, studies, reports and the command line."""
