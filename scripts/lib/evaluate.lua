-- Evaluates what is typed at a debugger. The result is the function that does it.

---@type Host
local host = ...

local load, pairs, pcall, rawget, tostring, type = load, pairs, pcall, rawget, tostring, type
local concat, pack = table.concat, table.pack

---A value as text, with a table's fields a line each.
---@param value any
---@return string
local function show(value)
  local metatable = getmetatable(value)
  if type(value) ~= "table" or type(metatable) == "table" and rawget(metatable, "__tostring") then
    return tostring(value)
  end
  local lines = {}
  for key, field in pairs(value) do
    lines[#lines + 1] = tostring(key) .. " = " .. tostring(field)
  end
  return lines[1] and concat(lines, "\n") or "{}"
end

---Prints the values of an expression, or runs a statement.
---@param text string
local function run(text)
  -- A variable to close rules out a tail call, whose errors would be placed in this file.
  local chunk, cause = load("local _ <close> = nil return " .. text, "=monitor", "t")
  if not chunk then
    chunk, cause = load(text, "=monitor", "t")
  end
  local values = pack((chunk or error(cause, 0))())
  for index = 1, values.n do
    values[index] = show(values[index])
  end
  if values.n > 0 then
    host.write(concat(values, "\t") .. "\n")
  end
end

---@param text string
---@return boolean succeeded
---@return string output What it printed, and then its values or its error.
return function(text)
  local output, write = {}, host.write
  host.write = function(printed)
    output[#output + 1] = printed
    return true
  end
  local succeeded, cause = pcall(run, text)
  host.write = write
  return succeeded, concat(output) .. (succeeded and "" or tostring(cause))
end
