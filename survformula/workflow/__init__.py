"""Internal: what works on whole models and fits, such as selection and comparison."""
