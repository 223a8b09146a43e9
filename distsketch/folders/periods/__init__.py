"""encode --by: a folder with a sketch for each period, kept up to date as files come and go.

Each sketch lists the files whose rows it holds, and is replaced in one atomic write. A run adds to
a sketch only files that are not on its list, so no kill and no second run can count a row twice.

    recipe    what a run is asked for, and what identifies a file's rows under it
    folder    the sketch files, the lock, and what the folder remembers
    period    one period's sketch beside the data, and the rule for what becomes of it
    overlap   whether two sketches are of the same rows
    moves     finding where the rows of lost files went
    slices    the task that sorts a shard's rows by period
    reader    running those tasks, and spilling their slices
    writer    making each new sketch from the old one and the slices
    update    the run
    outcome   what the run did, or why it stopped
"""
