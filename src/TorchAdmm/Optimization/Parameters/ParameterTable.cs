using System.Numerics;
using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>A model's trainable parameters, each once. Those that are not personal form the flat vector that rules work on.</summary>
internal sealed unsafe class ParameterTable : IDisposable
{
    private readonly torch.nn.Module _model;
    private readonly (string Name, Parameter Parameter)[] _all;
    private readonly (string Name, Parameter Parameter)[] _frozen;
    private readonly Func<string, bool>? _isPersonal;
    private readonly BoundParameter[] _trained;
    private readonly BoundParameter[] _personal;
    private readonly BoundParameter[] _trainable;
    private readonly HashSet<nint> _gradientAddresses = [];

    /// <summary>In the order of the trainable parameters, of which the personal ones come last.</summary>
    private GroupSettings[] _groupOf = [];
    private bool _takesLocalSteps;

    public ParameterTable(torch.nn.Module model, Func<string, bool>? isPersonal = null)
    {
        _model = model;
        _isPersonal = isPersonal;
        _all = [.. model.named_parameters()];
        _frozen = [.. _all.Where(entry => !entry.Parameter.requires_grad)];
        var trainable = _all.Where(entry => entry.Parameter.requires_grad && entry.Parameter.numel() > 0).ToList();
        if (trainable.Count == 0)
            throw NothingToTrain(model);
        RequireTrainable(trainable);
        IsDouble = trainable.Exists(entry => entry.Parameter.dtype == ScalarType.Float64);

        var byPersonal = BindEachOnce(trainable).ToLookup(bound => isPersonal?.Invoke(bound.Name) == true);
        _trained = [.. byPersonal[false]];
        _personal = [.. byPersonal[true]];
        _trainable = [.. _trained, .. _personal];
        if (isPersonal is not null)
            RequireBothKinds();

        Layout = new([.. _trained.Select(ShapeOf)]);
        Segments = new Segment[_trained.Length];
        int offset = 0;
        foreach (var (index, bound) in _trained.Index())
        {
            Segments[index] = new() { Offset = offset, Length = bound.Length };
            offset += bound.Length;
        }
    }

    public bool IsDouble { get; }

    public VectorLayout Layout { get; }

    public Segment[] Segments { get; }

    public IReadOnlyList<BoundParameter> Trained => _trained;

    public IEnumerable<Parameter> Parameters => _trainable.Select(bound => bound.Parameter);

    public IEnumerable<Parameter> Personal => _personal.Select(bound => bound.Parameter);

    /// <summary>Made afresh, since a module may replace its buffers.</summary>
    public ModelState State => new(_model, _isPersonal);

    /// <summary>The user's groups in order, then one for all other parameters if there are any.</summary>
    public IReadOnlyList<GroupSettings> Groups { get; private set; } = [];

    /// <summary>Each segment's place among the groups.</summary>
    public IEnumerable<int> GroupOfEachSegment => _groupOf.Take(_trained.Length).Select(group => Groups.ToList().IndexOf(group));

    public static ArgumentException NothingToTrain(torch.nn.Module model) =>
        new(
            model.parameters().Any(parameter => !parameter.requires_grad)
                ? "The model has no trainable parameter, because all are frozen, as load_py leaves them. Set requires_grad = true on those that are to be trained."
                : "The model has no trainable parameter. In a module of your own, call RegisterComponents()."
        );

    public void AssignGroups(AdmmOptions resolved, IEnumerable<ParameterGroup> groups)
    {
        var groupOf = new Dictionary<Parameter, GroupSettings>(ReferenceEqualityComparer.Instance);
        List<GroupSettings> settings = [];
        foreach (var group in groups)
        {
            settings.Add(new(resolved, group));
            foreach (var parameter in group.Parameters)
            {
                string name = Array.Find(_all, entry => ReferenceEquals(entry.Parameter, parameter)).Name
                    ?? throw new ArgumentException(
                        "A parameter group holds a parameter that is not the model's. Take them from the model."
                    );
                if (!groupOf.TryAdd(parameter, settings[^1]) && groupOf[parameter] != settings[^1])
                    throw new ArgumentException($"{name} is in two parameter groups. Put it in one.");
            }
        }

        var rest = new GroupSettings(resolved);
        _takesLocalSteps = resolved.TakesLocalSteps;
        _groupOf = [.. Parameters.Select(parameter => groupOf.GetValueOrDefault(parameter, rest))];
        Groups = _groupOf.Contains(rest) ? [.. settings, rest] : settings;
    }

    public List<Parameter> ParametersOf(GroupSettings group) => [.. Parameters.Where((_, index) => _groupOf[index] == group)];

    public void RequireSteppedBy(OptimizerHelper? optimizer)
    {
        if (optimizer is CompressedAdmm)
            throw new ArgumentException("The local optimizer is a CompressedAdmm itself. Give a plain one, such as torch.optim.AdamW.");
        var groups = optimizer is null ? [] : OptimizerGroup.ByParameter(optimizer);
        if (Array.TrueForAll(_trained, bound => bound.FindIn(groups) is null))
        {
            throw new ArgumentException(
                "The local optimizer holds none of this model's parameters. Make it from the model that it is given, after any Module.to."
            );
        }
    }

    /// <summary>A quick check that no parameter has been disposed, resized, frozen or unfrozen.</summary>
    public void RequireIntact()
    {
        foreach (var (name, parameter) in _frozen)
        {
            if (parameter.IsInvalid || parameter.requires_grad)
                throw Changed(name);
        }

        foreach (var bound in _trainable)
        {
            if (!bound.IsIntact)
                throw Changed(bound.Name);
        }
    }

    /// <summary>Refreshes the addresses of the weights, and the settings.</summary>
    public void BindWeights()
    {
        for (int i = 0; i < _trained.Length; i++)
        {
            ref var segment = ref Segments[i];
            _trained[i].BindWeights(ref segment, _takesLocalSteps);
            segment.LearningRate = _groupOf[i].LearningRate;
            segment.BaseLearningRate = _groupOf[i].InitialLearningRate;
            segment.Momentum = _groupOf[i].Momentum;
            segment.WeightDecay = _groupOf[i].WeightDecay;
        }
    }

    /// <summary>Refreshes the addresses of the gradients, and returns the name of the first that is not finite, if any.</summary>
    public string? BindGradients(bool writable)
    {
        for (int i = 0; i < _trained.Length; i++)
            _trained[i].BindGradient(ref Segments[i], writable);

        // A parameter that was swapped for another gets no gradient any more.
        if (Array.Exists(Segments, segment => segment.Gradient is null))
            RequireSameParameters();

        for (int i = 0; i < _trained.Length; i++)
        {
            if (!(IsDouble ? TryMeasureGradient<double>(ref Segments[i]) : TryMeasureGradient<float>(ref Segments[i])))
                return _trained[i].Name;
        }

        return FindNonFinitePersonalGradient();
    }

    /// <summary>Two parameters that were given one gradient would each get the other's correction or direction in it.</summary>
    public void RequireSeparateGradients()
    {
        _gradientAddresses.Clear();
        foreach (var bound in _trained)
        {
            if (bound.TryFindGradient(out void* address) && address is not null && !_gradientAddresses.Add((nint)address))
                throw new InvalidOperationException($"{bound.Name} shares its gradient with another parameter. Assign each a clone.");
        }
    }

    public string? FindNonFinitePersonalGradient() => Array.Find(_personal, bound => !bound.HasFiniteGradient())?.Name;

    public void WriteBack(bool gradientsToo)
    {
        foreach (var bound in _trained)
            bound.WriteBack(gradientsToo);
    }

    public void ZeroGradients()
    {
        foreach (var bound in _trainable)
        {
            if (!bound.IsIntact)
                throw Changed(bound.Name);
            bound.ZeroGradient();
        }
    }

    public void RequireSameParameters()
    {
        int index = 0;
        foreach (var (name, parameter) in _model.named_parameters())
        {
            if (index == _all.Length || !ReferenceEquals(parameter, _all[index].Parameter))
                throw Changed(name);
            index++;
        }

        if (index < _all.Length)
            throw Changed(_all[index].Name);
    }

    public void Persist(StateArchive archive)
    {
        foreach (var group in Groups)
            group.Persist(archive);
        foreach (var bound in _trained)
            bound.Persist(archive);
    }

    public void Dispose()
    {
        foreach (var bound in _trained)
            bound.Dispose();
    }

    private static void RequireTrainable(List<(string Name, Parameter Parameter)> trainable)
    {
        if (trainable.Find(entry => !entry.Parameter.is_floating_point()).Name is { } complex)
            throw new ArgumentException(
                $"{complex} is not a real floating-point parameter. Store its real and imaginary parts as real ones."
            );
        Require.Between(trainable.Sum(entry => entry.Parameter.numel()), 1, VectorLayout.MaxLength, "The number of trainable parameters");
    }

    private static (nint Address, long Length) MemoryOf(Parameter parameter) => ((nint)parameter.Address(), parameter.numel());

    private static MatrixShape ShapeOf(BoundParameter bound) =>
        bound.Parameter.shape is [var rows, _, ..] ? new((int)rows, bound.Length / (int)rows) : new(1, bound.Length, IsVector: true);

    /// <summary>Parameters that share their memory are tied, and count as one.</summary>
    private IEnumerable<BoundParameter> BindEachOnce(List<(string Name, Parameter Parameter)> trainable)
    {
        foreach (var tied in trainable.GroupBy(entry => MemoryOf(entry.Parameter)))
        {
            var (name, parameter) = tied.First();
            var bound = new BoundParameter(name, parameter, IsDouble ? ScalarType.Float64 : ScalarType.Float32);
            bound.Aliases.AddRange(tied.Skip(1));
            yield return bound;
        }
    }

    private void RequireBothKinds()
    {
        if (_trained.Length > 0 && State.Personal.Any())
            return;
        throw new ArgumentException(
            $"IsPersonal holds for {(_trained.Length == 0 ? "every trainable parameter" : "no parameter or buffer")}. "
                + $"It is given names such as {string.Join(", ", _all.TakeLast(3).Select(entry => entry.Name))}."
        );
    }

    /// <summary>Returns false if it is not finite.</summary>
    private static bool TryMeasureGradient<T>(ref Segment segment)
        where T : unmanaged, IFloatingPointIeee754<T>
    {
        segment.GradientSquares = VectorMath.Squares<T>(segment.GradientAs<T>());
        return double.IsFinite(segment.GradientSquares) || VectorMath.IsFinite<T>(segment.GradientAs<T>());
    }

    private static InvalidOperationException Changed(string name) =>
        new(
            $"The parameter {name} was replaced, disposed, frozen or unfrozen after the optimizer was made; Module.to replaces parameters. "
                + "Finish setting up the model first, or make a new optimizer on every agent."
        );
}
