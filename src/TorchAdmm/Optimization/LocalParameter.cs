namespace TorchAdmm;

/// <summary>
/// One parameter under a local optimizer. It adds the rule's correction to each gradient, and sums up the steps for the rule.
/// Whatever is not a plain host array is handled by tensor operations on its own device, and read only at an exchange.
/// </summary>
/// <param name="bound">The parameter.</param>
/// <param name="segment">Its place among the rule's segments.</param>
/// <param name="rule">The rule.</param>
internal sealed unsafe class LocalParameter(BoundParameter bound, int segment, ILocalRule rule) : IDisposable
{
    /// <summary>The weight of the past, for each step, in the running average of the gradient's square.</summary>
    private const double Memory = 0.99;

    private StepSums _sums;
    private void* _gradient;
    private double _squares;
    private bool _wasStepped;
    private Tensor? _squaresOnDevice,
        _correctionOnDevice;

    public string Name => bound.Name;

    /// <summary>Null if the optimizer does not hold it.</summary>
    public OptimizerGroup? Group { get; set; }

    public bool HasGradient { get; private set; }

    /// <summary>Whether its gradient is absent or zero, or on a device that has not been asked.</summary>
    public bool IsUnused => _squares == 0;

    /// <summary>Returns false if the gradient is not finite.</summary>
    /// <param name="mustKnow">Whether to wait for a device's answer. If not, <see cref="TryReportWork"/> finds out.</param>
    public bool TryMeasureGradient(bool mustKnow)
    {
        HasGradient = bound.TryFindGradient(out _gradient);
        _squares =
            !HasGradient ? 0
            : _gradient is null ? SquaresByTensors(mustKnow)
            : bound.WorkingType == ScalarType.Float64 ? Squares<double>()
            : Squares<float>();
        return double.IsFinite(_squares);
    }

    /// <summary>Notes the step that the optimizer is about to take, and corrects its gradient.</summary>
    public void PrepareStep()
    {
        if (!HasGradient || Group is null)
            return;
        _wasStepped = true;
        _sums.Gradients++;
        _sums.AllGradients++;
        _sums.Squares += _squares;
        _sums.Steps += Group.LearningRate > 0 ? 1 : 0;
        _sums.PeakRate = Math.Max(_sums.PeakRate, Group.LearningRate);
        _sums.Decay += (1 - _sums.Decay) * Group.DecoupledDecay;
        if (!rule.CorrectsGradients)
            return;
        if (_gradient is null)
        {
            CorrectByTensors();
            return;
        }

        rule.CorrectGradient(segment, _gradient, Sign);
        bound.Parameter.MarkGradientChanged();
    }

    /// <summary>Tells the rule of the steps since the last exchange. Returns false if a gradient among them was not finite.</summary>
    public bool TryReportWork()
    {
        double squares = _sums.Squares + (_squaresOnDevice?.ToDouble() ?? 0);
        if (!double.IsFinite(squares))
            return false;

        double kept = Math.Pow(Memory, _sums.Gradients),
            average = kept * _sums.AverageSquare + (1 - kept) * squares / Math.Max(1, _sums.Gradients) / bound.Length,
            weight = kept * _sums.WeightOfAverage + (1 - kept);

        // By the highest rate, so that the correction's effect on the weights fades as the schedule does.
        double stiffness =
            _sums.PeakRate > 0 ? Group!.GradientOfUnitStep(Math.Sqrt(average / weight), _sums.AllGradients) / _sums.PeakRate : 0;
        rule.Work[segment] = new(_sums.Steps, Group?.Momentum ?? 0, stiffness, _sums.Decay);
        _sums = new()
        {
            AverageSquare = average,
            WeightOfAverage = weight,
            PeakRate = _sums.PeakRate,
            AllGradients = _sums.AllGradients,
        };
        Dispose();
        return true;
    }

    /// <summary>If the optimizer has just stepped it in place, autograd knows of a change already.</summary>
    public void WriteBack()
    {
        if (!_wasStepped || bound.IsStaged || bound.Aliases.Count > 0)
            bound.WriteBack(gradientToo: false);
    }

    public void EndRound() => _wasStepped = false;

    public void ForgetCorrection()
    {
        _correctionOnDevice?.Dispose();
        _correctionOnDevice = null;
    }

    public void Persist(StateArchive archive)
    {
        archive.Value(ref _sums);
        double onDevice = archive.Exchange(_squaresOnDevice?.ToDouble() ?? 0);
        if (!archive.Restoring)
            return;
        Dispose();
        if (onDevice != 0)
            _squaresOnDevice = torch.tensor(onDevice, bound.WorkingType, bound.Parameter.device).DetachFromDisposeScope();
    }

    public void Dispose()
    {
        ForgetCorrection();
        _squaresOnDevice?.Dispose();
        _squaresOnDevice = null;
    }

    private double Sign => Group!.Maximizes ? -1 : 1;

    private double Squares<T>()
        where T : unmanaged, System.Numerics.IFloatingPointIeee754<T>
    {
        var gradient = new ReadOnlySpan<T>(_gradient, bound.Length);
        return double.CreateTruncating(VectorMath.Dot(gradient, gradient));
    }

    private double SquaresByTensors(bool mustKnow)
    {
        using var scope = torch.NewDisposeScope();
        var gradient = bound.Parameter.grad!.detach();
        var squares = (gradient.is_sparse ? gradient.to_dense() : gradient).to(bound.WorkingType).square().sum();
        if (mustKnow || gradient.device_type == DeviceType.CPU)
            return squares.ToDouble();
        _squaresOnDevice = _squaresOnDevice?.add_(squares) ?? squares.DetachFromDisposeScope();
        return 0;
    }

    private void CorrectByTensors()
    {
        using var scope = torch.NewDisposeScope();
        var parameter = bound.Parameter;
        if (_correctionOnDevice is null)
        {
            var correction = torch.zeros(parameter.shape, bound.WorkingType, torch.CPU);
            rule.CorrectGradient(segment, correction.Address(), Sign);
            _correctionOnDevice = correction.to(parameter.dtype, parameter.device).DetachFromDisposeScope();
        }

        var gradient = parameter.grad!.detach();
        if (gradient.is_sparse)
            parameter.grad = gradient.to_dense() + _correctionOnDevice;
        else
            gradient.add_(_correctionOnDevice);
    }

    /// <summary>The first four count from the last exchange, and the others from the start. It is saved as it stands.</summary>
    private struct StepSums
    {
        public int Gradients,
            Steps;
        public double Squares,
            Decay,
            AverageSquare,
            WeightOfAverage,
            PeakRate;
        public long AllGradients;
    }
}
