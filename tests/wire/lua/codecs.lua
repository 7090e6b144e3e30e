-- Puts seeded random values, whole and damaged, through one library, and returns all that came of it.
math.randomseed(ARGV[1])
local random = math.random

local function pick(choices)
  return choices[random(#choices)]
end

local function bytes(length, alphabet)
  local parts = {}
  for i = 1, length do
    local at = random(alphabet and #alphabet or 256)
    parts[i] = alphabet and alphabet:sub(at, at) or string.char(at - 1)
  end
  return table.concat(parts)
end

local function number()
  local sign = pick({ 1, -1 })
  return sign * pick({ random(0, 300), 2 ^ random(0, 66) + random(-1, 1), random() * 10 ^ random(-20, 20), random(999) / 8 })
end

local function scalar()
  return pick({ number(), number(), bytes(random(0, 12)), bytes(pick({ 3, 31, 32, 256 }), 'ab/"\\\n'), true, false })
end

local function value(depth)
  local kind = depth > 3 and 1 or random(4)
  if kind <= 2 then
    return scalar()
  end
  local items = {}
  local count = pick({ 0, 1, 3, depth == 0 and 17 or 2 })
  for i = 1, kind == 3 and count or math.min(count, tonumber(ARGV[3])) do
    items[kind == 3 and i or pick({ bytes(random(0, 8)), bytes(3, "abc"), random(12), random(9) / 2 })] = value(depth + 1)
  end
  return items
end

local function damage(text, alphabet)
  local at = random(#text + 1)
  return text:sub(1, at - 1) .. bytes(random(0, 3), alphabet) .. text:sub(at + pick({ 0, 1, #text }))
end

local function show(item)
  if type(item) == "number" then
    return item ~= item and "nan" or string.format("%.17g", item)
  elseif type(item) ~= "table" then
    return type(item) .. (type(item) == "userdata" and "" or tostring(item))
  end
  local parts = {}
  for key, inner in pairs(item) do
    parts[#parts + 1] = show(key) .. "=" .. show(inner)
  end
  -- Tables as keys come in the order of their addresses.
  table.sort(parts)
  return "{" .. table.concat(parts, ",") .. "}"
end

local results = {}
local function try(...)
  local outcome = { pcall(...) }
  results[#results + 1] = show({ select(2, ...) }) .. " -> " .. show(outcome)
  return outcome[1] and outcome[2]
end

local rounds = {}

function rounds.cjson()
  local text = try(cjson.encode, value(0)) or "[]"
  try(cjson.decode, text)
  try(cjson.decode, damage(text, '{}[],:"\\u0dD8eEx+-. tn\0'))
  try(cjson.decode, bytes(random(6), "0123456789eEx+-.pinfa"))
end

function rounds.cmsgpack()
  local packed = try(cmsgpack.pack, value(0), scalar())
  try(cmsgpack.unpack, packed)
  try(cmsgpack.unpack, damage(packed))
  try(cmsgpack.unpack_limit, packed, random(0, 2), random(0, 3))
end

function rounds.struct()
  local format, values = "", {}
  for _ = 1, random(5) do
    local item = pick({ "b", "B", "h", "H", "l", "L", "T", "i", "I", "i3", "I7", "I16", "f", "d", "c", "c0", "c3", "s" })
    format = format .. pick({ "", "", "<", ">", " ", "x", "!", "!2" }) .. item
    values[#values + 1] = item:find("[cs]") and bytes(random(6)) or number()
  end
  local packed = try(struct.pack, format, unpack(values)) or ""
  try(struct.size, format)
  try(struct.unpack, format, packed)
  try(struct.unpack, damage(format, "bcsx!03q"), damage(packed), random(0, 2))
end

for _ = 1, 100 do
  rounds[ARGV[2]]()
end
return results
