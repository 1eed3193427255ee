using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// Compressed ADMM that tracks the mean of the steps which the agents' own optimizers take. With Δ an agent's damped steps since
/// the last exchange, d neighbours j, and the compressor Q:
/// <code>
/// (1) v'   = x⁰ + κ (the sum of every Δ so far + λ Δ)
/// (2) x'   = (v' + Σ z_j) / (1 + ρ d)
/// (3) c_j  = Q(2 x' − (z_j + m_j) / ρ),  sent to j
/// (4) m_j' = m_j + α ρ c_j
/// (5) z_j' = z_j + α ρ (the c that j sent)
/// (6) the optimizer's gradient gains  Σ f_j (a_j + w r_j),  with f_j = γ ρ s_j / (κ H)
/// </code>
/// Here m_j is the neighbour's z for this agent, s_j the stiffness of the two agents' optimizers, w the residual's weight, and a_j and r_j
/// the dual and the residual of the <see cref="StepLink{T, TState}"/>. Where the agents' data differ,
/// line 6 grows until it cancels what an agent's gradient has beyond the mean, so the optimizers see nearly the same problem.
/// v, z and m are never stored. The weights move by increments, and a <see cref="StepLink{T, TState}"/> keeps two small differences.
/// </summary>
/// <typeparam name="T">The type that the rule computes in.</typeparam>
/// <typeparam name="TState">The type that the links are kept in: the same, or <see cref="ushort"/> for 16 bits.</typeparam>
internal sealed unsafe partial class StepTracking<T, TState> : LocalRule<T>
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    /// <summary>The largest λ.</summary>
    private const double MaxLookAhead = 20;

    private readonly Lazy<AlignedVector<T>> _whole;
    private readonly AlignedVector<T> _steps;
    private readonly Backlog<T, TState> _backlog;

    /// <summary>The part of the weights' next move that is known already: the arrivals of line 5, and taking back line 1's last λ Δ.</summary>
    private readonly AlignedVector<T> _pending;

    public StepTracking(RuleSetup setup)
        : base(setup)
    {
        Gains = TrackingGains.Of(setup);
        SharesOfKappa = [.. setup.Segments.Select(_ => 1.0)];
        _pending = NewVector();
        _steps = new(Enumerable.Range(0, setup.Segments.Length).Max(BlockOf));
        (_whole, _backlog) = (new(NewVector), new(setup.Neighbours.Count, setup.Segments));
        _links = [.. setup.Neighbours.Select(neighbour => new StepLink<T, TState>(setup, neighbour, _whole, _backlog))];
        ListLinks();
    }

    /// <summary>Those of the options, unless they are set before an exchange.</summary>
    public TrackingGains Gains { get; set; }

    /// <summary>What each segment gets of κ. All get the whole, unless these are set before an exchange.</summary>
    public double[] SharesOfKappa { get; }

    public override int Lag => Setup.Options.Lag ?? 1;

    public override bool CorrectsGradients => _heard.Length > 0;

    public override long MaxMessageBytes => _links is [var link, ..] ? link.MaxMessageBytes : 0;

    /// <summary>1 / (1 + ρ d), for the d links that count.</summary>
    private double Share => 1 / (1 + Gains.Rho * _heard.Length);

    public override bool Step(int round, int stage, List<ByteBuffer> messages)
    {
        if (!TryMove(round))
            return false;
        Send(round, messages);
        return true;
    }

    /// <summary>The first half of a step: lines 1 and 2. Returns false if the agent has no links, and so nothing to send.</summary>
    public bool TryMove(int round)
    {
        if (_links.Length == 0)
        {
            ReadWeights(Anchor);
            RequireBounded(Anchor);
            return false;
        }

        foreach (var link in _open)
        {
            if (++link.Silence == MaxSilence)
                ListLinks();
        }

        _exchanges++;
        _hasNewWeights &= _open.Length == 0;
        HandOverEdits();
        foreach (var link in _open)
        {
            for (int index = 0; index < Work.Length; index++)
                link.Stiffness.SetOwn(index, Work[index].Stiffness, CorrectionRate(index));
            link.BeginOffering();
        }

        bool bounded = true;
        for (int index = 0; index < Work.Length; index++)
            bounded &= MoveSegment(index);
        if (!bounded)
            throw new OverflowException();

        _backlog.AddAll();
        Glide();
        Damping.Learn(round / Interval);
        return true;
    }

    /// <summary>The second half: lines 3 and 4.</summary>
    public void Send(int round, List<ByteBuffer> messages)
    {
        for (int link = 0; link < _links.Length; link++)
        {
            if (_links[link].IsOpen)
                _links[link].Send(round, messages[link]);
        }
    }

    /// <summary>Has top-k send at most so many entries from the next step on.</summary>
    public void LimitEntries(int count)
    {
        foreach (var link in _links)
            link.LimitEntries(count);
    }

    /// <summary>The square of the first open link's residual as its compressor sees it, or 0 without one.</summary>
    public double UnsentSquare()
    {
        _backlog.AddAll();
        return _open is [var link, ..] ? link.ResidualSquare() : 0;
    }

    public override void FindUnmoved(int start, ReadOnlySpan<double> weights, List<int> places)
    {
        _backlog.AddAll();
        for (int place = 0; place < weights.Length; place++)
        {
            if (WasNeverSent(start + place) && HasNothingToSend(start + place))
                places.Add(place);
        }
    }

    /// <summary>Makes <see cref="WasNeverSent"/> know of all messages, for the entries before an index.</summary>
    public void CatchUpTo(int end) => _backlog.AddUpTo(end);

    /// <summary>Whether no message has carried an entry, in either direction.</summary>
    public bool WasNeverSent(int entry)
    {
        foreach (var link in _open)
        {
            if (!T.IsZero(Stored.Load<T, TState>(link.Dual[entry])))
                return false;
        }

        return true;
    }

    public override bool TryReceive(int link, ReadOnlyMemory<byte> message)
    {
        bool wasSilent = _links[link].Silence >= MaxSilence;
        _links[link].Silence = 0;
        if (wasSilent)
            ListLinks();
        return message.IsEmpty || _links[link].TryReceive(message, _pending, Share * Gains.Rho);
    }

    /// <summary>Whether <see cref="TryReceive"/> would take the message.</summary>
    public bool CanRead(int link, ReadOnlyMemory<byte> message) => _links[link].TryRead(message);

    /// <summary>Line 6.</summary>
    public override void CorrectGradient(int segment, void* gradient, double sign)
    {
        ref readonly var stretch = ref Setup.Segments[segment];
        for (int i = 0; i < _heard.Length; i++)
            _gaps[i].Weigh(_heard[i].Correction(segment, sign, CorrectionRate(segment), Gains.ResidualWeight));
        AddGaps((T*)gradient, stretch.Offset, stretch.Length);
    }

    private bool HasNothingToSend(int entry)
    {
        foreach (var link in _open)
        {
            if (!T.IsZero(Stored.Load<T, TState>(link.Residual[entry])))
                return false;
        }

        return true;
    }

    /// <summary>A segment's κ. An agent that is cut off trains as its optimizer would alone.</summary>
    private double Stretch(int segment) => _heard.Length > 0 ? Gains.Kappa * SharesOfKappa[segment] : 1;

    /// <summary>Line 6's f for a stiffness of 1.</summary>
    private double CorrectionRate(int segment) => Gains.Gamma * Gains.Rho / (Stretch(segment) * Interval);

    /// <summary>Stands in for the steps of weights that have had none: it lets go of their correction, and has them yield to the news.</summary>
    private void Relay(int at, int count)
    {
        AddGaps(_pending.Pointer + at, at, count);
        double ofLinks = Gains.Rho * _heard.Length;
        double yielding = ofLinks > 0 ? (1 + ofLinks) / (Gains.IdleWeight + ofLinks) : 1;
        var pending = _pending.Span.Slice(at, count);
        pending.Blend(Number(yielding), T.Zero, pending);
    }

    /// <summary>Lines 1 and 2. Returns false if the weights have diverged.</summary>
    private bool MoveSegment(int index)
    {
        ref readonly var segment = ref Setup.Segments[index];
        var work = Work[index];
        double stretch = Stretch(index);

        // An optimizer's momentum delays its answer to a gradient, as the network does again. Looking ahead takes one delay out.
        // It sets in as the momentum builds up, since Adam's first steps are at full length already.
        double kept = _heard.Length > 0 ? Math.Pow(work.Momentum, Interval) : 0,
            lookAhead = Gains.LookAhead * Math.Min(MaxLookAhead, kept / (1 - kept)) * (1 - Math.Pow(kept, _exchanges));
        T now = Number(Share * stretch * (1 + lookAhead)),
            later = Number(-Share * stretch * lookAhead);
        bool relays = work.Steps == 0;
        if (relays)
        {
            for (int i = 0; i < _heard.Length; i++)
                _gaps[i].Weigh(_heard[i].Gap(index, -Gains.Relay * Share * Gains.Rho));
        }

        bool bounded = true;
        for (int start = 0, block = BlockOf(index); start < segment.Length; start += block)
        {
            var steps = _steps.Span[..Math.Min(block, segment.Length - start)];

            // Weight decay is the same on every agent, so averaging does not shorten it, and κ must not stretch it.
            ReadSteps(index, start, steps, undoneDecay: (1 - 1 / stretch) * work.Decay);
            for (int from = 0; from < steps.Length; from += Run)
            {
                int at = segment.Offset + start + from,
                    count = Math.Min(Run, steps.Length - from),
                    wide = Simd.Leading(count, Wide<T>.Count);
                _backlog.AddUpTo(at + count);
                if (relays)
                    Relay(at, count);

                var move = new Movement
                {
                    Weights = (T*)segment.Weights + start + from,
                    Steps = _steps.Pointer + from,
                    At = at,
                    Block = block,
                    Now = now,
                    Later = later,
                };
                bounded &= Move<Wide<T>>(move, 0, wide) & Move<Narrow<T>>(move, wide, count);
                foreach (var link in _open)
                    link.Offer(index, at, count);
            }
        }

        return bounded;
    }
}
