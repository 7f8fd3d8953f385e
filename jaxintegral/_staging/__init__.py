"""All that builds, walks or runs jaxprs. Other folders speak only of programs and arrays."""
