-- Applies one chunk of positions, statuses, silences or erased ranges. Only in the last may a vehicle come twice.
--
-- VERSIONS holds, for each vehicle, the version of its position, the version of its status, and a mark:
--   nothing      it is heard from
--   "-"          it is silent
--   "+" STATUS   it is silent, and OFFLINE hides this status
--   "x"          it was removed; REMOVED says when, so that its versions can go too in time
--
-- POLAR holds the live vehicles that LOCATIONS cannot, since they are too near a pole.

local LOCATIONS, TTLS, RAW, STATUS, UPDATED, VERSIONS, REMOVED, POLAR = unpack(KEYS)
local action, options, rows = ARGV[1], cmsgpack.unpack(ARGV[2]), cmsgpack.unpack(ARGV[3])
local call, sub = redis.call, string.sub
local NO_VERSION = string.rep('0', 32)
local ids = rows.id
local stored = call('HMGET', VERSIONS, unpack(ids))

local function parts(i)
  local record = stored[i] or NO_VERSION .. NO_VERSION
  return sub(record, 1, 32), sub(record, 33, 64), sub(record, 65)
end

-- Lua would write a large number with an exponent.
local function whole(number)
  return string.format('%.0f', number)
end

local function time_of(version)
  return whole(sub(version, 1, 15) - options.time_offset)
end

-- RAW starts with its status and is cut as text, since cjson would round its numbers.
local function set_status(id, status, time, raw)
  if status then
    call('HSET', STATUS, id, status)
    call('HSET', UPDATED, id, time)
  else
    call('HDEL', STATUS, id)
    call('HDEL', UPDATED, id)
  end
  local rest = raw and string.find(raw, ',"driverId":', 1, true)
  if rest then
    call('HSET', RAW, id, '{"status":' .. (status and cjson.encode(status) or 'null') .. sub(raw, rest))
  end
end

local function index(id, raw)
  local time, lat, lon = string.match(raw, '"timestamp":(.-),"latitude":(.-),"longitude":(.-)[,}]')
  if math.abs(lat) <= options.max_lat then
    -- On the very edge, GEOADD gives a score of over 52 bits, which no search finds.
    call('GEOADD', LOCATIONS, math.min(lon, 180 - 1e-7), math.min(lat, options.max_lat - 1e-7), id)
    call('SREM', POLAR, id)
  else
    call('ZREM', LOCATIONS, id)
    call('SADD', POLAR, id)
  end
  call('ZADD', TTLS, whole(time + options.ttl_ms), id)
end

-- Takes whichever of a row's position and status is newer than the stored one.
local function merge(i)
  local id, position_version, status_version, mark = ids[i], parts(i)
  local new_position_version, new_status_version = sub(rows.versions[i], 1, 32), sub(rows.versions[i], 33)
  local takes_position = new_position_version ~= NO_VERSION and new_position_version >= position_version
  local takes_status = new_status_version ~= NO_VERSION and new_status_version >= status_version
  if not (takes_position or takes_status) then
    return
  end
  local raw, status
  if takes_position then
    position_version, raw = new_position_version, rows.raw[i]
  else
    raw = position_version ~= NO_VERSION and call('HGET', RAW, id)
  end
  if takes_status then
    status_version, status = new_status_version, rows.status[i]
  elseif mark == '' then
    status = status_version ~= NO_VERSION and call('HGET', STATUS, id)
  else
    status = sub(mark, 1, 1) == '+' and sub(mark, 2)
  end
  set_status(id, status, time_of(status_version), raw)
  if raw and (takes_position or mark ~= '') then
    index(id, raw)
  end
  if mark == 'x' then
    call('ZREM', REMOVED, id)
  end
  call('HSET', VERSIONS, id, position_version .. status_version)
end

local function call_with(command, key, arguments)
  if #arguments > 0 then
    call(command, key, unpack(arguments))
  end
end

local actions = {}

-- Nearly every position is newer in all respects. Those share one command for each key.
function actions.positions()
  local versions, raw, score, ttl = rows.versions, rows.raw, rows.score, rows.ttl
  local status, status_time = rows.status, rows.status_time
  local locations, ttls, raws, records, statuses, updates = {}, {}, {}, {}, {}, {}
  local n, s = 0, 0
  local polar = call('EXISTS', POLAR) == 1 and call('SMISMEMBER', POLAR, unpack(ids)) or {}
  for i = 1, #ids do
    local id, old, new = ids[i], stored[i], versions[i]
    local is_newer = not old or #old == 64 and new >= old and sub(new, 33) >= sub(old, 33)
    local clears_status = status_time[i] and not status[i]
    if is_newer and score[i] and polar[i] ~= 1 and not clears_status then
      locations[n + 1], locations[n + 2] = score[i], id
      ttls[n + 1], ttls[n + 2] = ttl[i], id
      raws[n + 1], raws[n + 2] = id, raw[i]
      records[n + 1], records[n + 2] = id, new
      n = n + 2
      if status[i] and status_time[i] then
        statuses[s + 1], statuses[s + 2] = id, status[i]
        updates[s + 1], updates[s + 2] = id, status_time[i]
        s = s + 2
      end
    else
      merge(i)
    end
  end
  call_with('ZADD', LOCATIONS, locations)
  call_with('ZADD', TTLS, ttls)
  call_with('HSET', RAW, raws)
  call_with('HSET', STATUS, statuses)
  call_with('HSET', UPDATED, updates)
  call_with('HSET', VERSIONS, records)
end

function actions.statuses()
  for i = 1, #ids do
    merge(i)
  end
end

local function go_offline(i, mark)
  local id = ids[i]
  if mark == '' then
    local status = call('HGET', STATUS, id)
    mark = status and '+' .. status or '-'
  end
  set_status(id, options.offline, rows.since[i], call('HGET', RAW, id))
  return mark
end

local function remove(i)
  set_status(ids[i], nil)
  call('HDEL', RAW, ids[i])
  call('ZADD', REMOVED, rows.since[i], ids[i])
  return 'x'
end

local function forget_removed(before)
  local gone = call('ZRANGEBYSCORE', REMOVED, '-inf', '(' .. whole(before), 'LIMIT', 0, 2000)
  call_with('HDEL', VERSIONS, gone)
  call_with('ZREM', REMOVED, gone)
end

local function newest(a, b)
  return a > b and a or b
end

function actions.silent()
  for i, id in ipairs(ids) do
    local position_version, status_version, mark = parts(i)
    if position_version <= rows.position_limit[i] and status_version <= rows.status_limit[i] then
      call('ZREM', LOCATIONS, id)
      call('SREM', POLAR, id)
      call('ZREM', TTLS, id)
      mark = (options.remove or mark == 'x') and remove(i) or go_offline(i, mark)
      position_version = newest(position_version, rows.position_version[i])
      call('HSET', VERSIONS, id, position_version .. newest(status_version, rows.status_version[i]) .. mark)
    end
  end
  forget_removed(rows.since[1] - options.horizon_ms)
end

function actions.erased()
  for i, id in ipairs(ids) do
    local position_version, status_version = parts(i)
    local raw = call('HGET', RAW, id)
    local fix_time = raw and string.match(raw, '"timestamp":(.-),')
    local is_erased = false
    for _, time in ipairs({time_of(position_version), time_of(status_version), fix_time or nil}) do
      time = tonumber(time)
      is_erased = is_erased
        or time > -options.time_offset and tonumber(rows.start_ms[i]) <= time and time < tonumber(rows.end_ms[i])
    end
    -- One that was only ever said to be silent has no time at all.
    if is_erased or position_version == NO_VERSION and status_version == NO_VERSION then
      for _, key in ipairs({LOCATIONS, TTLS, REMOVED}) do
        call('ZREM', key, id)
      end
      for _, key in ipairs({RAW, STATUS, UPDATED, VERSIONS}) do
        call('HDEL', key, id)
      end
      call('SREM', POLAR, id)
    end
  end
end

actions[action]()
