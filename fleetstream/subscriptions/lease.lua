-- Which job delivers, and which process is each of its subtasks. lease.py describes the keys.

local FAN_OUT, RELAYING, COUNTS = unpack(KEYS)
local action, job, holder = unpack(ARGV)
local call = redis.call

-- A holder's name begins with the number of its subtask.
local function lease_of(name)
  return FAN_OUT .. ':' .. name:match('%d+')
end

if (call('GET', FAN_OUT) or job) ~= job or (call('GET', lease_of(holder)) or holder) ~= holder then
  return 0
elseif action == 'renew' then
  call('SET', FAN_OUT, job, 'PX', ARGV[4])
  call('SET', lease_of(holder), holder, 'PX', ARGV[4])
  for _, name in ipairs(call('HKEYS', RELAYING)) do
    if call('GET', lease_of(name)) ~= name then
      call('HINCRBY', COUNTS, 'undeliverable', call('HGET', RELAYING, name))
      call('HDEL', RELAYING, name)
    end
  end
elseif action == 'give_up' then
  call('DEL', lease_of(holder))
  for subtask = 0, ARGV[4] - 1 do
    if call('EXISTS', FAN_OUT .. ':' .. subtask) == 1 then
      return 1
    end
  end
  call('DEL', FAN_OUT)
end
return 1
