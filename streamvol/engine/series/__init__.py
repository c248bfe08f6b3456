"""What the engine holds of each series, and how one is rewound. Only `engine` may import this.

Every `period` bars a series' state is copied. The last two snapshots and the bars since the older
one are its *revision window*. Any bar there can be changed, by restoring a snapshot and replaying.
"""
