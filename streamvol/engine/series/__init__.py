"""What the engine holds of each series, and how a series goes back to take an older bar.

Every `period` bars a series' state is copied. The last two snapshots and the bars since the older
one are kept, so any bar of that trail can be changed by going back to a snapshot and replaying.
"""
