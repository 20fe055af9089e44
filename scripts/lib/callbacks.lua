-- The `on` object. The result is the function by which the simulator reports a hook.

---@class Registration
---@field callback fun(cpu: orrery.Cpu)? Gone once it has been removed.

---@type Host
local host = ...

local error, ipairs, setmetatable, type = error, ipairs, setmetatable, type

---A list is replaced and never changed, since a callback may add to or remove from its own.
---@type table<integer, Registration[]?>
local registered = {}

local cpu_metatable = host.strict("field of a CPU called")

---@param address any
---@return integer?
local function as_address(address)
  if type(address) == "string" and address:match("^0[xX]%x+$") and #address <= 18 then
    address = tonumber(address)
  end
  return math.type(address) == "integer" and address % 2 == 0 and address or nil
end

---Makes the list of `pc` anew, without what has been removed and with `added` at its end.
---@param pc integer
---@param added Registration?
local function rebuild(pc, added)
  local list = {}
  for _, registration in ipairs(registered[pc] or {}) do
    list[#list + 1] = registration.callback and registration or nil
  end
  list[#list + 1] = added
  registered[pc] = list[1] and list or nil
end

---@param address integer|string
---@param callback fun(cpu: orrery.Cpu)
---@return orrery.Annotation
local function on_pc(address, callback)
  local pc = as_address(address)
  if not pc then
    local given = type(address) == "string" and address or tostring(address)
    error("on.pc takes an instruction's address, such as 0x80200000, not `" .. given .. "`", 2)
  end
  if type(callback) ~= "function" then
    error("on.pc: the callback must be a function, not this " .. type(callback), 2)
  end
  host.calls.hook(pc)
  ---@type Registration
  local registration = { callback = callback }
  rebuild(pc, registration)
  local function remove()
    if registration.callback then
      host.calls.unhook(pc)
      registration.callback = nil
      rebuild(pc)
    end
  end
  return setmetatable({ remove = remove }, host.strict("field of an annotation called"))
end

on = setmetatable({ pc = on_pc }, host.strict("field of `on` called"))

---@param id integer
---@param pc integer
return function(id, pc)
  for _, registration in ipairs(registered[pc] or {}) do
    if registration.callback then
      registration.callback(setmetatable({ id = id, pc = pc }, cpu_metatable))
    end
  end
end
