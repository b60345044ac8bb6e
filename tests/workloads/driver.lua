-- Runs a sysbench workload as pgbench would: Poisson arrivals at a fixed rate, a log line for
-- each transaction, and a clean stop on request.
--
--   DRIVER_WORKLOAD  one of sysbench's own workloads, or a Lua file
--   DRIVER_FOLDER    where the logs go; a file named "stop" there ends the run
--   DRIVER_RATE      transactions a second over all threads; 0 for flat out
--   DRIVER_SKIP      skip a transaction that would start this many microseconds late

local ffi = require("ffi")

local workload = assert(os.getenv("DRIVER_WORKLOAD"), "set DRIVER_WORKLOAD")
if workload:match("%.lua$") then
   dofile(workload)
else
   require(workload)
end

ffi.cdef([[
   struct driver_time { long seconds; long micros; };
   int gettimeofday(struct driver_time *now, void *zone);
   int usleep(unsigned micros);
   int access(const char *path, int mode);
]])

local STOP_CHECK_MICROS = 50000
local clock = ffi.new("struct driver_time")

---@return number
local function now()
   ffi.C.gettimeofday(clock, nil)
   return tonumber(clock.seconds) * 1e6 + tonumber(clock.micros)
end

--- Runs one event, again and again while it meets errors that sysbench was told to ignore.
---@param thread integer
local function complete_event(thread)
   while true do
      local done, problem = pcall(event, thread)
      if done then
         return
      end
      if type(problem) ~= "table" or problem.errcode ~= sysbench.error.RESTART_EVENT then
         error(problem, 0)
      end
      if sysbench.hooks.before_restart_event then
         sysbench.hooks.before_restart_event(problem)
      end
   end
end

---@param thread integer
function thread_run(thread)
   local folder = assert(os.getenv("DRIVER_FOLDER"), "set DRIVER_FOLDER")
   local rate = tonumber(os.getenv("DRIVER_RATE") or "0") / sysbench.opt.threads
   local skip_after = tonumber(os.getenv("DRIVER_SKIP") or "inf")
   local log = assert(io.open(folder .. "/log." .. thread, "w"))
   local count, scheduled, next_check = 0, now(), 0

   while ffi.C.sb_more_events(thread) do
      local start = now()
      if start > next_check then
         if ffi.C.access(folder .. "/stop", 0) == 0 then
            break
         end
         next_check = start + STOP_CHECK_MICROS
      end
      if rate > 0 then
         repeat
            scheduled = scheduled - math.log(1 - sysbench.rand.uniform_double()) * 1e6 / rate
         until start - scheduled < skip_after
         if scheduled > start then
            ffi.C.usleep(scheduled - start)
            start = now()
         end
      else
         scheduled = start
      end

      ffi.C.sb_event_start(thread)
      complete_event(thread)
      ffi.C.sb_event_stop(thread)

      local finish = now()
      count = count + 1
      log:write(string.format("%d %d %d 0 %d %d %d\n", thread, count, finish - scheduled,
         finish / 1e6, finish % 1e6, math.max(0, start - scheduled)))
   end
   log:close()
end
