-- Runs before every script, and replaces the parts of the standard library that differ from run
-- to run: the order of a table's keys, the pivots of `table.sort`, and the seed of `math.random`.

---@type integer
local seed = ...
math.randomseed(seed)

local error, getmetatable, raw_next, rawget, type = error, getmetatable, next, rawget, type
local move, quicksort = table.move, table.sort

---The order of the types of key. Any other type comes last.
local ranks = { number = 1, string = 2, boolean = 3 }
local OTHER = 4

---Tables and functions have no order of their own, so each gets a number when first compared.
---@type table<any, integer>
local serials = setmetatable({ [false] = 1, [true] = 2 }, { __mode = "k" })
local last_serial = 2

---@return integer
local function serial(key)
  if not serials[key] then
    last_serial = last_serial + 1
    serials[key] = last_serial
  end
  return serials[key]
end

---@return boolean
local function precedes(a, b)
  local rank_a, rank_b = ranks[type(a)] or OTHER, ranks[type(b)] or OTHER
  if rank_a ~= rank_b then
    return rank_a < rank_b
  elseif rank_a <= ranks.string then
    return a < b
  end
  return serial(a) < serial(b)
end

---@param subject table
---@return any[]
local function sorted_keys(subject)
  local keys = {}
  for key in raw_next, subject do
    keys[#keys + 1] = key
  end
  -- No two keys are equal, so the pivots make no difference.
  quicksort(keys, precedes)
  return keys
end

---The first of `keys`, from `index` on, that `subject` still has.
---@return integer index, any key, any value
local function first_present(subject, keys, index)
  while keys[index] ~= nil and rawget(subject, keys[index]) == nil do
    index = index + 1
  end
  return index, keys[index], rawget(subject, keys[index])
end

---@param caller string
local function check_table(subject, caller)
  if type(subject) ~= "table" then
    error(("bad argument #1 to '%s' (table expected, got %s)"):format(caller, type(subject)), 3)
  end
end

---The traversals by `next` that are under way: each table's keys, and the index of the last given.
---@type table<table, { keys: any[], index: integer }>
local traversals = setmetatable({}, { __mode = "k" })

---What `next` gives: a key and its value, or a single nil.
local function entry(key, value)
  if key == nil then
    return nil
  end
  return key, value
end

function next(subject, previous)
  check_table(subject, "next")
  if previous == nil then
    -- This is also the test for an empty table, which must not pay for a sort.
    traversals[subject] = nil
    local first
    for key in raw_next, subject do
      if first == nil or precedes(key, first) then
        first = key
      end
    end
    return entry(first, rawget(subject, first))
  end

  local traversal = traversals[subject]
  if not traversal or traversal.keys[traversal.index] ~= previous then
    local keys, index = sorted_keys(subject), 0
    while keys[index + 1] ~= nil and not precedes(previous, keys[index + 1]) do
      index = index + 1
    end
    traversal = { keys = keys, index = index }
  end
  local key, value
  traversal.index, key, value = first_present(subject, traversal.keys, traversal.index + 1)
  traversals[subject] = key ~= nil and traversal or nil
  return entry(key, value)
end

function pairs(subject)
  local metatable = getmetatable(subject)
  local own = type(metatable) == "table" and rawget(metatable, "__pairs")
  if own then
    return own(subject)
  end
  check_table(subject, "pairs")
  local keys, index = sorted_keys(subject), 0
  return function()
    local key, value
    index, key, value = first_present(subject, keys, index + 1)
    return key, value
  end, subject, nil
end

---Merges two neighbouring sorted runs of `from` into `to`. A tie goes to the left one.
local function merge(from, to, first, middle, last, less)
  local left, right = first, middle + 1
  for index = first, last do
    if left <= middle and (right > last or not less(from[right], from[left])) then
      to[index], left = from[left], left + 1
    else
      to[index], right = from[right], right + 1
    end
  end
end

function table.sort(list, less)
  check_table(list, "sort")
  less = less or function(a, b) return a < b end
  local length, width = #list, 1
  local from, to = move(list, 1, length, 1, {}), {}
  while width < length do
    for first = 1, length, 2 * width do
      local middle = math.min(first + width - 1, length)
      merge(from, to, first, middle, math.min(middle + width, length), less)
    end
    from, to, width = to, from, 2 * width
  end
  move(from, 1, length, 1, list)
end
