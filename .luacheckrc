std = "luajit"
max_line_length = 100
-- What sysbench gives a workload, and what it looks for in one.
globals = { "sysbench", "prepare", "cleanup", "thread_init", "thread_run", "thread_done", "event" }
