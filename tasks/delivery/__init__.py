"""After an interval: what each resource delivered by its meter, and the payments that follow."""
