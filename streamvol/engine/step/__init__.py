"""One bar's arithmetic: a series' state, and the kernel that moves it on."""
