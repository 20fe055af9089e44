-- Commands that could confuse the agent, each followed by others that must still work.

local function check(command, output, status)
  local seen, ended = guest.exec(command, { timeout = 60 })
  assert(seen == output and ended == status, ("%q: %q, %d"):format(command, seen, ended))
end

local function refused(reason, call, argument)
  local ok, message = pcall(call, argument)
  assert(not ok and message:find(reason, 1, true), message)
end

check("sleep 1000 & echo left", "left\n", 0)
check("(sleep 1; echo late) &", "", 0)
sim.run { seconds = 2 }
check("printf next", "next", 0)

check("cat", "", 0)
check("", "", 0)
check("cat <<E\n'$((6 * 7))\"\nE\n", "'42\"\n", 0)
check("exec >&- 2>&-; exit 255", "", 255)
check("echo exited 9 >&3; exit 4", "", 4)
check("kill 0", "", 128 + 15)
check("kill -SEGV $$", "", 128 + 11)
check("killall -q cat dd sleep; cd /; export A=1", "", 0)
check("echo $PWD$A", "/root\n", 0)

local longest = 131071
check(("true "):rep(longest):sub(1, longest), "", 0)
refused("longer than", guest.exec, (" "):rep(longest + 1))

check("mount -t tmpfs -o size=64k tiny /root", "", 0)
refused("No space left", guest.copy, "large")
check("rm /root/large", "", 0)
guest.copy("small")
check("cat /root/small", "fits", 0)
print("done")
