-- Every change to the two caches, each as one step. caches.py describes the keys.

local WANTED, TABLES, VERSION, GATEWAYS, DEADLINES, FAN_OUT = unpack(KEYS)
local TAG, OWN, ACTION = unpack(ARGV, 1, 3) -- TAG comes before each public key, and is empty but on a cluster
local CONNECTION = TAG .. '$connection-id-'
local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function load(key)
  local text = call('GET', key)
  return text and cjson.decode(text)
end

-- cjson would write an empty list as an object.
local function save_connection(connection)
  local subscriptions = connection.subscriptions
  connection.subscriptions = nil
  local list = #subscriptions > 0 and cjson.encode(subscriptions) or '[]'
  call('SET', CONNECTION .. connection.id, cjson.encode(connection):sub(1, -2) .. ',"subscriptions":' .. list .. '}')
end

local function find(list, field, value)
  for place, item in ipairs(list) do
    if item[field] == value then
      return place, item
    end
  end
end

-- It starts from the clock, so that it does not repeat after Redis has lost its data.
local function note_change()
  call('SET', VERSION, clock[1] .. '000000', 'NX')
  call('INCR', VERSION)
end

local function count_tables(subscription, step)
  for _, name in ipairs(subscription.tables) do
    local count = call('HINCRBY', TABLES, name, step)
    if count <= 0 then
      call('HDEL', TABLES, name)
    end
    if count <= 0 or count == step then
      note_change()
    end
  end
end

local function withdraw(subscription)
  for _, key in ipairs(subscription.resources) do
    local listeners = load(TAG .. key) or {}
    local place, listener = find(listeners, 'connectionId', subscription.connectionId)
    local nth = listener and find(listener.subscriptions, 'id', subscription.id)
    if nth then
      table.remove(listener.subscriptions, nth)
      if #listener.subscriptions == 0 then
        table.remove(listeners, place)
      end
    end
    if #listeners > 0 then
      call('SET', TAG .. key, cjson.encode(listeners))
    else
      call('DEL', TAG .. key)
      call('SREM', WANTED, key)
      note_change()
    end
  end
  count_tables(subscription, -1)
end

local function is_alive(gateway)
  return tonumber(call('ZSCORE', GATEWAYS, gateway) or 0) > now
end

local actions = {}

function actions.connect(record, deadline)
  local connection = cjson.decode(record)
  if connection.gateway and not is_alive(connection.gateway) then
    return 0
  elseif connection.gateway then
    call('SADD', OWN .. 'held:' .. connection.gateway, connection.id)
  else
    call('ZADD', DEADLINES, deadline, connection.id)
  end
  call('SET', CONNECTION .. connection.id, record, 'NX')
  return 1
end

function actions.count_request(id, window_ms)
  local key = OWN .. 'requests:' .. id
  local count = call('INCR', key)
  if count == 1 then
    call('PEXPIRE', key, window_ms)
  end
  return count
end

function actions.subscribe(whole, simplified, max_subscriptions, max_resources)
  local subscription, route = cjson.decode(whole), cjson.decode(simplified)
  local connection = load(CONNECTION .. subscription.connectionId)
  if not connection then
    return 'gone'
  elseif #connection.subscriptions >= tonumber(max_subscriptions) then
    return 'subscriptions'
  end
  local resources = #subscription.resources
  for _, other in ipairs(connection.subscriptions) do
    resources = resources + #other.resources
  end
  if resources > tonumber(max_resources) then
    return 'resources'
  end
  -- A script that fails is not undone, so all that can fail comes before the first write.
  local changed = {}
  for n, key in ipairs(subscription.resources) do
    local listeners = load(TAG .. key) or {}
    local _, listener = find(listeners, 'connectionId', connection.id)
    if listener then
      table.insert(listener.subscriptions, route)
    else
      table.insert(listeners, {connectionId = connection.id, subscriptions = {route}})
    end
    changed[n] = cjson.encode(listeners)
  end
  for n, key in ipairs(subscription.resources) do
    call('SET', TAG .. key, changed[n])
    if call('SADD', WANTED, key) == 1 then
      note_change()
    end
  end
  count_tables(subscription, 1)
  table.insert(connection.subscriptions, subscription)
  save_connection(connection)
  return call('EXISTS', FAN_OUT) == 1 and 'served' or 'unserved'
end

function actions.unsubscribe(id, subscription_id)
  local connection = load(CONNECTION .. id)
  local place = connection and find(connection.subscriptions, 'id', subscription_id)
  if place then
    withdraw(table.remove(connection.subscriptions, place))
    save_connection(connection)
  end
end

function actions.disconnect(id)
  local connection = load(CONNECTION .. id)
  if connection then
    for _, subscription in ipairs(connection.subscriptions) do
      withdraw(subscription)
    end
    if connection.gateway then
      call('SREM', OWN .. 'held:' .. connection.gateway, id)
    end
  end
  call('ZREM', DEADLINES, id)
  call('DEL', CONNECTION .. id, OWN .. 'requests:' .. id)
end

-- A lease that has run out stays so, since its connections may be partly gone.
function actions.lease(gateway, lease_ms, is_first)
  if is_first == '0' and not is_alive(gateway) then
    return 0
  end
  call('ZADD', GATEWAYS, string.format('%.0f', now + lease_ms), gateway)
  return 1
end

-- Removes a few connections of a dead gateway, so that Redis is never held for long. 0 once none is left.
function actions.sweep()
  local gateway = call('ZRANGEBYSCORE', GATEWAYS, '-inf', string.format('%.0f', now), 'LIMIT', 0, 1)[1]
  if not gateway then
    return 0
  end
  local held = OWN .. 'held:' .. gateway
  for _, id in ipairs(call('SRANDMEMBER', held, 10)) do
    actions.disconnect(id)
    call('SREM', held, id)
  end
  if call('EXISTS', held) == 0 then
    call('ZREM', GATEWAYS, gateway)
  end
  return 1
end

return actions[ACTION](unpack(ARGV, 4))
