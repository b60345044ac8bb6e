-- Runs a sysbench workload as pgbench would: Poisson arrivals at a fixed rate, a log line for
-- each transaction, and a clean stop on request.
--
--   DRIVER_WORKLOAD  one of sysbench's own workloads, or a Lua file
--   DRIVER_FOLDER    where the logs go; a file named "stop" there ends the run
--   DRIVER_RATE      transactions a second over all threads; 0 for flat out
--   DRIVER_EVEN      if set, arrivals at that rate are evenly spaced
--   DRIVER_SKIP      skip a transaction that would start this many microseconds late
--   DRIVER_TURNS     if set, run only in the turns that stdin asks for: see load/turns.rs

local ffi = require("ffi")

local in_turns = os.getenv("DRIVER_TURNS") ~= nil
if in_turns then
   -- sysbench's own generator cannot be seeded again, and a turn must be repeatable.
   local rand = sysbench.rand
   rand.uniform = math.random
end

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
   void _exit(int status);
   int access(const char *path, int mode);
   extern void *stdin;
   char *fgets(char *line, int size, void *file);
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

--- One connection's part of a turn. It prints the latencies of those due between the margins.
---@param thread integer
---@param order string "SEED RATE MARGIN LENGTH", with times in microseconds.
local function take_turn(thread, order)
   local seed, rate, margin, length = order:match("(%S+) (%S+) (%S+) (%S+)")
   math.randomseed(tonumber(seed))
   rate = tonumber(rate)
   local due, answer = now(), { "latencies" }
   local from, to = due + margin, due + margin + length
   while true do
      due = rate > 0 and due - math.log(1 - math.random()) * 1e6 / rate or now()
      if due >= to + margin then
         break
      end
      local early = due - now()
      if early > 0 then
         ffi.C.usleep(early)
      end
      complete_event(thread)
      if due >= from and due < to then
         answer[#answer + 1] = string.format("%.0f", (now() - due) * 1000)
      end
   end
   -- Answering wakes the reader, so it waits until nothing more is being timed.
   ffi.C.usleep(math.max(0, to + margin - now()))
   io.write(table.concat(answer, " ") .. "\n")
   io.flush()
end

--- io.lines() locks stdin again after its read, and would wait there behind an idle thread.
---@return string?
local function next_order()
   local line = ffi.new("char[128]")
   return ffi.C.fgets(line, ffi.sizeof(line), ffi.C.stdin) ~= nil and ffi.string(line) or nil
end

---@param thread integer
local function take_turns(thread)
   for order in next_order do
      local done, problem = pcall(take_turn, thread, order)
      if not done then
         -- sysbench would wait for the other threads, and they for the next turn.
         io.write(tostring(problem), "\n")
         io.flush()
         ffi.C._exit(1)
      end
   end
end

---@param thread integer
function thread_run(thread)
   if in_turns then
      return take_turns(thread)
   end
   local folder = assert(os.getenv("DRIVER_FOLDER"), "set DRIVER_FOLDER")
   local rate = tonumber(os.getenv("DRIVER_RATE") or "0") / sysbench.opt.threads
   local skip_after = tonumber(os.getenv("DRIVER_SKIP") or "inf")
   local log = assert(io.open(folder .. "/log." .. thread, "w"))
   local count, scheduled, next_check = 0, now(), 0
   local is_even = rate > 0 and os.getenv("DRIVER_EVEN") ~= nil
   if is_even then
      -- Each thread has its own place in a round that all count from the same clock.
      local round = 1e6 / rate
      scheduled = scheduled - scheduled % round + round * thread / sysbench.opt.threads
   end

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
            local gaps = is_even and 1 or -math.log(1 - sysbench.rand.uniform_double())
            scheduled = scheduled + gaps * 1e6 / rate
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
