-- Runs pressure.sh on four processors. With POINTS, it saves a checkpoint at each of those counts
-- of instructions after the start, and prints the count since power-on and the digest. Either way
-- it prints the same at the end, and then how many instructions the work took.

machine.configure { cpus = 4, memory = "128M" }

local function instructions()
  return sim.stats().instructions
end

guest.copy("pressure.sh")
console.expect(":~# ")
console.send("sh pressure.sh 1; echo status $?.\n")
local start, number = instructions(), 0

for point in (os.getenv("POINTS") or ""):gmatch("%d+") do
  local steps = start + tonumber(point) - instructions()
  -- Each model takes every other checkpoint, and most are deltas on the one before.
  sim.run { instructions = steps - math.min(steps, 100000) }
  sim.mode("positioning", number % 2 == 0 and "mipsy" or "embra")
  sim.run { instructions = math.min(steps, 100000) }
  checkpoint.save("point" .. number, { parent = number % 5 ~= 0 and "point" .. number - 1 or nil })
  sim.mode("positioning", "embra")
  print(instructions(), sim.digest())
  number = number + 1
end

console.expect("status 0.", { timeout = "10min" })
local work = instructions() - start
-- A count of instructions names this moment, as the console's output does not.
sim.run { instructions = 1 }
print(instructions(), sim.digest())
print(work)
