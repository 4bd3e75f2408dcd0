-- Changes to the streams of rows, which count every row that leaves one undelivered. backlog.py describes the keys.

local STREAM, COUNTS, LAYOUTS = unpack(KEYS)
local UNDIVIDED, ENTRY_ARGUMENTS = '1', 11
local call = redis.call
local current, former = unpack(call('HMGET', LAYOUTS, 'current', 'former'))
current = current or UNDIVIDED

-- A lane is named by what its stream's key, and its field of COUNTS, end in.
local function lanes_of(layout)
  if layout == UNDIVIDED then
    return {''}
  end
  local lanes = {}
  for n = 1, tonumber(layout:match('%d+')) do
    lanes[n] = ':' .. layout .. ':' .. (n - 1)
  end
  return lanes
end

local function rows_in(entry)
  for place = 1, #entry[2], 2 do
    if entry[2][place] == 'count' then
      return tonumber(entry[2][place + 1])
    end
  end
  return 0
end

local function leave(lane, rows, cause)
  call('HINCRBY', COUNTS, 'waiting' .. lane, 0 - rows)
  if cause ~= '' then
    call('HINCRBY', COUNTS, cause, rows)
  end
end

local function count_expired(lane)
  local waiting = tonumber(call('HGET', COUNTS, 'waiting' .. lane) or 0)
  if waiting > 0 and call('EXISTS', STREAM .. lane) == 0 then
    leave(lane, waiting, 'expired')
  end
end

-- Gives the number of entries that had to go.
local function add(lane, keep_ms, room, rows, ...)
  local stream = STREAM .. lane
  count_expired(lane)
  call('XADD', stream, '*', 'count', rows, ...)
  call('PEXPIRE', stream, keep_ms)
  call('HINCRBY', COUNTS, 'waiting' .. lane, rows)
  local excess = math.max(0, call('XLEN', stream) - room)
  if excess > 0 then
    for _, entry in ipairs(call('XRANGE', stream, '-', '+', 'COUNT', excess)) do
      leave(lane, rows_in(entry), 'overflow')
    end
    call('XTRIM', stream, 'MAXLEN', room)
  end
  return excess
end

local function retire_former_if_empty()
  local lanes = lanes_of(former)
  for _, lane in ipairs(lanes) do
    if call('XLEN', STREAM .. lane) > 0 then
      return
    end
  end
  for _, lane in ipairs(lanes) do
    count_expired(lane)
    call('DEL', STREAM .. lane)
    call('HDEL', COUNTS, 'waiting' .. lane)
  end
  call('HDEL', LAYOUTS, 'former')
  former = false
end

local actions = {}

-- After the layout and keep_ms come each entry's lane, room, rows and fields. Gives the current layout,
-- and adds nothing unless it is the one that the rows were divided for.
function actions.append()
  local lanes, excess = lanes_of(current), 0
  if ARGV[2] == current then
    for place = 4, #ARGV, ENTRY_ARGUMENTS do
      excess = excess + add(lanes[ARGV[place] + 1], ARGV[3], unpack(ARGV, place + 1, place + ENTRY_ARGUMENTS - 1))
    end
  end
  return {current, excess}
end

-- After the lane, and the cause if they are dropped, come the id and the rows of each entry.
function actions.remove()
  local lane, cause = ARGV[2], ARGV[3]
  for place = 4, #ARGV, 2 do
    if call('XDEL', STREAM .. lane, ARGV[place]) == 1 and ARGV[place + 1] ~= '0' then
      leave(lane, tonumber(ARGV[place + 1]), cause)
    end
  end
end

-- Takes a layout, which becomes current if its number of lanes is new. Gives the lanes to deliver from.
function actions.divide()
  if former then
    retire_former_if_empty()
  end
  if not former and #lanes_of(current) ~= #lanes_of(ARGV[2]) then
    former, current = current, ARGV[2]
    call('HSET', LAYOUTS, 'current', current, 'former', former)
    retire_former_if_empty()
  end
  return {lanes_of(former or current), former and 1 or 0}
end

function actions.counts()
  for _, layout in ipairs({UNDIVIDED, current, former or nil}) do
    for _, lane in ipairs(lanes_of(layout)) do
      count_expired(lane)
    end
  end
  return call('HGETALL', COUNTS)
end

return actions[ARGV[1]]()
