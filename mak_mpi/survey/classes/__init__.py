"""The public classes, which offer the stages of survey/recon through pyrecon's interface."""
