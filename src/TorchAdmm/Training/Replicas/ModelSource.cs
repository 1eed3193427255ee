namespace TorchAdmm;

/// <summary>Makes models with equal, seeded weights, owns them, and gives torch's generator back as it found it.</summary>
internal sealed class ModelSource : IDisposable
{
    /// <summary>The generator is global, so runs on several threads take turns with it.</summary>
    private static readonly Lock Gate = SeededRandomness.Gate;
    private static Tensor? s_usersState;
    private static int s_sources;

    private readonly Func<torch.nn.Module> _create;
    private readonly List<torch.nn.Module> _models = [];

    public ModelSource(Func<torch.nn.Module> create, int seed)
    {
        ArgumentNullException.ThrowIfNull(create);
        _create = create;
        lock (Gate)
        {
            if (s_sources == 0)
                s_usersState = GeneratorState();
            s_sources++;
            try
            {
                Reset(seed);
            }
            catch
            {
                Dispose();
                throw;
            }
        }
    }

    public torch.nn.Module First { get; private set; } = null!;

    /// <summary>Saves or restores the generator from which a model's own randomness, such as dropout, is drawn.</summary>
    public static void PersistGenerator(StateArchive archive)
    {
        using var state = GeneratorState();
        byte[] saved = archive.Block(state.bytes.ToArray());

        // Its layout belongs to libtorch. Under a release with another, dropout merely draws differently.
        if (!archive.Restoring || saved.Length != state.numel())
            return;
        state.bytes = saved;
        WithGenerator(generator => generator.set_state(state));
    }

    public static void Reseed(long seed) => WithGenerator(generator => generator.manual_seed(seed));

    /// <summary>Disposes every model, and makes the first anew.</summary>
    public void Reset(int seed)
    {
        _models.ForEach(model => model.Dispose());
        _models.Clear();
        lock (Gate)
        {
            Reseed(seed);
            First = Make();
        }
    }

    public torch.nn.Module Copy()
    {
        lock (Gate)
        {
            var model = Make();
            ModelState state = new(model);
            ModelState first = new(First);
            unsafe
            {
                if (state.Trained.Zip(first.Trained).Any(pair => pair.First.numel() > 0 && pair.First.Address() == pair.Second.Address()))
                {
                    _models.Clear();
                    throw new ArgumentException("The model factory returned the same parameters twice. Make a new model in every call.");
                }
            }

            if (!state.Trained.Select(ModelState.Shape).SequenceEqual(first.Trained.Select(ModelState.Shape)))
                throw new ArgumentException("The model factory returned models of different shapes. Make the same model in every call.");
            state.CopyFrom(first);
            return model;
        }
    }

    /// <summary>Hands a model over to the caller, who then disposes it.</summary>
    public TModel Release<TModel>(TModel model)
        where TModel : torch.nn.Module
    {
        _models.Remove(model);
        return model;
    }

    public void Dispose()
    {
        _models.ForEach(model => model.Dispose());
        lock (Gate)
        {
            s_sources--;
            if (s_sources > 0)
                return;
            WithGenerator(generator => generator.set_state(s_usersState!));
            s_usersState!.Dispose();
        }
    }

    private static void WithGenerator(Action<torch.Generator> action)
    {
        using var generator = torch.Generator.Default;
        lock (Gate)
            action(generator);
    }

    private static Tensor GeneratorState()
    {
        using var generator = torch.Generator.Default;
        return generator.get_state().DetachFromDisposeScope();
    }

    private torch.nn.Module Make()
    {
        var model = Scopes.Outside(_create) ?? throw new ArgumentException("The model factory returned null.");
        _models.Add(model);
        return model;
    }
}
