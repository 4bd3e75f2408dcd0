-- Every step in a task's life. Each runs whole or not at all, which is what settles races.
-- ARGV: the step, the time in seconds, how long a finished task stays, then the step's own arguments.
-- KEYS: what all its keys begin with. No key has that name, so a cluster refuses a step while their slot is on the move.

local PREFIX = KEYS[1]
local TASKS, CLAIMED, WAKE, RESULTS = PREFIX .. 'tasks', PREFIX .. 'claimed', PREFIX .. 'wake', PREFIX .. 'results'
local PRIORITIES = { 'EMERGENCY', 'HIGH', 'MEDIUM', 'LOW' }
local now, keep_alive = tonumber(ARGV[2]), ARGV[3]

local function key_of(id) return TASKS .. ':' .. id end
local function queue_of(priority) return PREFIX .. string.lower(priority) end

local function read(id)
  local task, flat = {}, redis.call('HGETALL', key_of(id))
  for i = 1, #flat, 2 do task[flat[i]] = flat[i + 1] end
  return task
end

local function write(id, task)
  for name, value in pairs(task) do redis.call('HSET', key_of(id), name, value) end
end

local function reply(verdict, id) return { verdict, id, redis.call('HGETALL', key_of(id)) } end

local function enqueue(task)
  local id = string.format('%d', redis.call('HINCRBY', TASKS, 'counter', 1))
  task.status, task.created_at = 'QUEUED', string.format('%d', now)
  write(id, task)
  redis.call('ZADD', queue_of(task.priority), task.expiry, id)
  redis.call('LPUSH', WAKE, 1)
  redis.call('LTRIM', WAKE, 0, 7)
  return id
end

local function close(id, ending)
  write(id, ending)
  redis.call('EXPIRE', key_of(id), keep_alive)
  local task = read(id)
  local result = { task_id = tonumber(id), action = task.type }
  for _, name in ipairs({ 'status', 'status_rationale', 'result', 'detail', 'user_id', 'idempotency_key' }) do
    result[name] = task[name]
  end
  redis.call('XADD', RESULTS, '*', 'message', cjson.encode(result))
end

-- Once a worker has had a task, its change may be in the database, so only a worker can end it.
local function withdraw(id, task)
  if not task.status then return 'missing' end
  if task.status ~= 'QUEUED' then return 'finished' end
  if task.attempts then return 'started' end
  redis.call('ZREM', queue_of(task.priority), id)
end

-- Redis orders equal scores as text, which would put task 10 before task 9.
local function head_of(queue)
  local first = redis.call('ZRANGE', queue, 0, 0, 'WITHSCORES')
  local id = first[1]
  if not id then return end
  for _, tied in ipairs(redis.call('ZRANGEBYSCORE', queue, first[2], first[2], 'LIMIT', 0, 500)) do
    if #tied < #id then id = tied end
  end
  return id, first[2]
end

local steps = {}

function steps.add(fields, key, digest, keep_key)
  local known = key ~= '' and redis.call('HMGET', key, 'task_id', 'digest') or {}
  if known[1] then return reply(known[2] == digest and 'ok' or 'reused', known[1]) end
  local id = enqueue(cjson.decode(fields))
  if key ~= '' then
    redis.call('HSET', key, 'task_id', id, 'digest', digest)
    redis.call('EXPIRE', key, keep_key)
  end
  return reply('ok', id)
end

function steps.claim(lease)
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', CLAIMED, '-inf', now)) do
    local task = read(id)
    redis.call('ZREM', CLAIMED, id)
    if task.status == 'QUEUED' then redis.call('ZADD', queue_of(task.priority), task.expiry, id) end
  end
  for _, priority in ipairs(PRIORITIES) do
    local id, expiry = head_of(queue_of(priority))
    if id then
      redis.call('ZREM', queue_of(priority), id)
      if read(id).status ~= 'QUEUED' then return reply('skipped', id) end
      write(id, { priority = priority, expiry = expiry })
      redis.call('HINCRBY', key_of(id), 'attempts', 1)
      redis.call('ZADD', CLAIMED, now + lease, id)
      return reply('ok', id)
    end
  end
  return { 'empty', '0', {} }
end

function steps.finish(id, ending)
  local task = read(id)
  redis.call('ZREM', CLAIMED, id)
  if task.status == 'QUEUED' then
    redis.call('ZREM', queue_of(task.priority), id)
    close(id, cjson.decode(ending))
  end
  return { 'ok', id, {} }
end

function steps.cancel(id)
  local refusal = withdraw(id, read(id))
  if not refusal then close(id, { status = 'REJECTED', status_rationale = 'CLIENT_CANCELLED' }) end
  return reply(refusal or 'ok', id)
end

function steps.change_priority(id, priority)
  local task = read(id)
  local refusal = withdraw(id, task)
  if refusal then return reply(refusal, id) end
  task.priority = priority
  local new_id = enqueue(task)
  close(id, { status = 'REJECTED', status_rationale = 'PRIORITY_CHANGE', result = new_id })
  return reply('ok', new_id)
end

return steps[ARGV[1]](unpack(ARGV, 4))
