//! Files and folders in a repository.
