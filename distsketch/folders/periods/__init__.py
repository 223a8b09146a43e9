"""encode --by: a folder with a sketch for each period, kept up to date as files come and go.

Each sketch lists the files whose rows it holds, and is replaced in one atomic write. A run adds to
a sketch only files that are not on its list, so no kill and no second run can count a row twice.

    recipe     what a run is asked for, and what identifies a file's rows under it
    folder     the sketch files, the lock and the index of which periods each file has
    standing   how a stored sketch stands to the data as it is now
    slicing    the task that sorts a shard's rows by period
    waves      reading files a wave at a time
    spool      slices that wait for their period to be written
    settling   what becomes of a period's sketch
    writing    making each new sketch, and putting it in place
    updating   the run
    outcome    what the run did, and its notes
"""
