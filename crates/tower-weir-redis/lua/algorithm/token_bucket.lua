-- The token bucket. `count` tokens have been taken since `at`, and they come back evenly.
--
-- `at` only ever moves by whole periods, or to a moment when the bucket is full. So no fraction of
-- a token is stored or rounded, and the rate is exact however long the bucket is in use.

local function token_bucket()
  -- The count, cut to the most that this rule could have left there: a full bucket and one period's
  -- refill. The cut is not stored, so a request under a smaller tier cannot erase usage.
  --
  -- A bucket that is deep in debt is marked by `previous`, and has a higher cap.
  local function taken(rate, state)
    local count, most = state.count, rate.capacity + rate.limit
    if state.previous > 0 then
      most = most + MAX_DEBT * rate.limit
    end
    return count < most and count or most
  end

  -- Replaces the usage. The mark of a debt stays for as long as the count needs it.
  local function store(rate, state, at, count)
    set(state, at, count, state.previous > 0 and count > rate.capacity + rate.limit and 1 or 0)
  end

  local function used(rate, state, now)
    if state.count == 0 then
      return 0
    end
    local left = taken(rate, state) - mul_div(now - state.at, rate.limit, rate.period)
    return left > 0 and left or 0
  end

  local function wait(rate, state, now, target)
    return state.at + mul_div_up(taken(rate, state) - target, rate.period, rate.limit) - now
  end

  local function charge(rate, state, now, cost)
    local at, count, period = state.at, taken(rate, state), rate.period
    -- Rounded down, so that a refund never takes the bucket to have been idle for less than it was.
    local full_at = at + mul_div(count, period, rate.limit)
    if full_at < now then
      set(state, now, cost, 0)
      return now
    end
    local passed = (now - at) - (now - at) % period
    store(rate, state, at + passed, count - passed / period * rate.limit + cost)
    return full_at
  end

  local function refund(rate, state, now, cost, mark)
    -- Without the charge the bucket could have been full since the mark, and gained nothing. So
    -- the tokens that have refilled since then are not refunded as well.
    local idle = mark and math.max(now - mark, 0) or 0
    cost = math.min(cost, rate.capacity + MAX_DEBT * rate.limit)
    if idle < mul_div_up(cost, rate.period, rate.limit) then
      -- Keep `at <= now`: subtract whole periods, and add their tokens to `count`.
      local at = state.at + idle
      local periods = mul_div_up(math.max(at - now, 0), 1, rate.period)
      -- The count is not cut here, since a larger limit may have been charged meanwhile.
      local count = state.count + periods * rate.limit - cost
      store(rate, state, math.max(at - periods * rate.period, 0), math.max(count, 0))
    end
  end

  return { used = used, wait = wait, charge = charge, refund = refund, is_bucket = true }
end

