-- Boots two processors, runs pressure.sh, and prints the state at fixed moments along the way.
-- PLAN is a model, or the seed of the points at which to switch between the two.

machine.configure { cpus = 2, memory = "128M" }

local STAGE_CYCLES = 200000000
local plan = os.getenv("PLAN")
local seed = tonumber(plan)
local switches, screen = 0, ""

local function now()
  return select(2, sim.time())
end

local function run_stage()
  local finish = now() + STAGE_CYCLES
  while now() < finish do
    local step = nil
    if seed then
      switches = switches + 1
      local model = switches % 2 == 0 and "embra" or "mipsy"
      sim.mode("positioning", model)
      -- Steps are of every order of magnitude. Mipsy's are the shorter, to save time.
      step = math.random(1 << math.random(model == "embra" and 25 or 22))
    end
    assert(sim.run { cycles = finish - now(), instructions = step })
  end
  print(sim.stats().instructions, sim.digest())
end

local function run_until(pattern)
  repeat
    run_stage()
    screen = screen .. console.read()
    assert(sim.time() < 600 and not screen:find("panic"), screen)
  until screen:find(pattern)
end

if seed then
  math.randomseed(seed)
else
  sim.mode("positioning", plan)
end

run_until(":~# ")
local switches_in_boot = switches
guest.copy("pressure.sh")
console.send(("sh pressure.sh %s; echo status $?\n"):format(os.getenv("ROUNDS")))
run_until("status %d+\n")
assert(screen:find("status 0\n"), screen)
assert(not seed or math.min(switches_in_boot, switches - switches_in_boot) >= 200, switches)
