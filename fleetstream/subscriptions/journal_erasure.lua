-- Changes the rows of some entries. A stream's entries cannot be changed, so it is copied.

local STREAM, COPY = unpack(KEYS)
local call = redis.call

local changes = {}
for place = 1, #ARGV, 3 do
  changes[ARGV[place]] = {old = ARGV[place + 1], new = ARGV[place + 2]}
end

local function changed(fields, change)
  local result = {}
  for place = 1, #fields, 2 do
    local name, value = fields[place], fields[place + 1]
    local is_changed = name == 'rows' and value == change.old
    if not (is_changed and change.new == '') then
      table.insert(result, name)
      table.insert(result, is_changed and change.new or value)
    end
  end
  return result
end

local keep_ms, start = call('PTTL', STREAM), '-'
call('DEL', COPY)
repeat
  local page = call('XRANGE', STREAM, start, '+', 'COUNT', 200)
  for _, entry in ipairs(page) do
    local id, fields = unpack(entry)
    call('XADD', COPY, id, unpack(changes[id] and changed(fields, changes[id]) or fields))
    start = '(' .. id
  end
until #page == 0
if start ~= '-' then
  call('RENAME', COPY, STREAM)
  if keep_ms > 0 then
    call('PEXPIRE', STREAM, keep_ms)
  end
end
