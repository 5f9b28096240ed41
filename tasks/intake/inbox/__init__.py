"""The providers' in/ folders: taking each file once, judging it, and answering it."""
