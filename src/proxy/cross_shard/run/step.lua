-- Runs one step of a request that crosses shards, and records its replies with it. See node_script.rs.
local at = 0
local function take() at = at + 1 return ARGV[at] end
local function count() return tonumber(take()) end
local journal_db, journal, stored, forced, resp = take(), take(), take(), take() == '1', count()
local fields = {}
for i = 1, count() * 2 do fields[i] = take() end

-- Only a script's first write can be refused for lack of memory, and a deletion never is.
if forced then redis.call('hdel', journal, '') elseif fields[1] then redis.call('hset', journal, fields[1], '') end

local out = {}
local function put(text) out[#out + 1] = text end
local function text(kind, value) put(kind .. #value .. '\r\n') put(value) put('\r\n') end
local function encode(value)
  local kind = type(value)
  if kind == 'string' then text('$', value)
  elseif kind == 'number' then put(string.format(':%.0f\r\n', math.min(value, 2 ^ 63 - 1024)))
  elseif kind == 'boolean' and resp == 3 then put(value and '#t\r\n' or '#f\r\n')
  elseif kind ~= 'table' then put(resp == 3 and '_\r\n' or '$-1\r\n')
  elseif value.ok then put('+' .. value.ok .. '\r\n')
  elseif value.err then put('-' .. value.err:gsub('[\r\n]', ' ') .. '\r\n')
  elseif value.double then put(string.format(',%.17g\r\n', value.double))
  elseif value.big_number then put('(' .. value.big_number .. '\r\n')
  elseif value.verbatim_string then text('=', value.verbatim_string.format .. ':' .. value.verbatim_string.string)
  elseif value.map or value.set then
    local size = 0
    for _ in pairs(value.map or value.set) do size = size + 1 end
    put((value.map and '%' or '~') .. size .. '\r\n')
    for name, item in pairs(value.map or value.set) do
      encode(name)
      if value.map then encode(item) end
    end
  else
    local size = table.maxn(value)
    put('*' .. size .. '\r\n')
    for i = 1, size do encode(value[i]) end
  end
end

-- `unpack` gives just under 8,000 values, and a script can write further arguments before them.
local function spread(first, last)
  if last - first < 7900 then return unpack(ARGV, first, last) end
  return ARGV[first], spread(first + 1, last)
end
local function call(first, last) return redis.pcall(spread(first, last)) end

local db = journal_db
local function use(next) if next ~= db then db = next redis.call('select', db) end end
local commands = count()
put('*' .. commands + 1 .. '\r\n')
if resp == 3 then redis.setresp(3) end
for _ = 1, commands do
  use(take())
  local size = count()
  local first = at + 1
  at = at + size
  local fits, reply = pcall(call, first, at)
  if fits then encode(reply) else put('-ERR the command has too many arguments for a script\r\n') end
end

local least, most, by, shifted = count(), count(), count(), 0
for _ = 1, count() do
  use(take())
  local key = take()
  local left = redis.call('pttl', key)
  if left >= least and left < most then
    shifted = redis.call('pexpire', key, string.format('%.0f', math.max(left + by, 1)))
  end
end
put(':' .. shifted .. '\r\n')

local replies = table.concat(out)
use(journal_db)
for i = 1, #fields, 2 do redis.call('hset', journal, fields[i], fields[i + 1]) end
if fields[1] then redis.call('hset', journal, stored, replies) end
return replies
