using System.Numerics;

namespace TorchAdmm;

/// <summary>
/// All that the rest of the library knows of a rule: its name, what it can be combined with, its defaults and its memory.
/// Each stands in its rule's own file, and <see cref="Rules"/> lists them.
/// </summary>
/// <param name="name">What <c>--algorithm</c> takes and checkpoints hold.</param>
/// <param name="features">The settings that it takes. Tuning searches these, and any others are refused or have no effect.</param>
internal abstract class RuleDefinition(string name, Features features)
{
    public string Name => name;

    /// <summary>The rule that takes this one's place when the agents have optimizers of their own.</summary>
    public virtual RuleDefinition WithLocalOptimizer => this;

    /// <summary>How top-k sends its values unless it is told.</summary>
    public virtual ValuePrecision TopKValues => ValuePrecision.Bits4;

    /// <summary>Whether what it sends whole travels as bfloat16.</summary>
    public virtual bool SendsSixteenBits => false;

    public virtual int DefaultLocalSteps => 1;

    public bool Has(Features feature) => (features & feature) == feature;

    public abstract Rule Create<T>(RuleSetup setup)
        where T : unmanaged, IFloatingPointIeee754<T>;

    public abstract MemoryNeed Memory(AdmmOptions resolved, int neighbours);

    /// <summary>The graph where none is given, or where the rule takes none.</summary>
    public virtual Topology DefaultTopology(AdmmOptions options, int agents) => Topology.Ring(agents);

    /// <summary>Fills in the open settings that are its own. Whatever is still open then follows <see cref="DefaultSteps"/>.</summary>
    public virtual AdmmOptions WithDefaults(AdmmOptions options, Circumstances circumstances) => options;

    /// <summary>Fills in what depends on the local optimizer, once that has been made.</summary>
    /// <param name="resolved">Every other setting.</param>
    /// <param name="normalises">Whether the optimizer divides a gradient by its typical size, as Adam does.</param>
    public virtual AdmmOptions WithDefaultsForOptimizer(AdmmOptions resolved, bool normalises) => resolved;

    /// <summary>Those of plain descent, unless the rule has others.</summary>
    public virtual StepSizes DefaultSteps(StepScale scale) => new(LearningRate: 0.3 * scale.Boost);
}

/// <summary>The settings that not every rule takes.</summary>
[Flags]
internal enum Features
{
    None = 0,
    Compressor = 1 << 0,

    /// <summary>It talks to its neighbours in any graph, and moves towards them by γ. A rule without this uses a ring.</summary>
    Topology = 1 << 1,
    RhoAndAlpha = 1 << 2,

    /// <summary>With the outer learning rate.</summary>
    LocalSteps = 1 << 3,
    OuterMomentum = 1 << 4,
    Link = 1 << 5,
    Noise = 1 << 6,

    /// <summary>An agent can miss a round, a message or a neighbour without harm. Such a rule takes an empty message as no news.</summary>
    FaultTolerance = 1 << 7,
    SendValues = 1 << 8,
    HalfPrecisionLinks = 1 << 9,

    /// <summary>It has <see cref="TrackingSettings"/>, and suits the settings that were left open to the run as it goes.</summary>
    Adaptation = 1 << 10,
}

/// <summary>What an agent holds beyond its weights and gradients.</summary>
/// <param name="ModelSizes">Its vectors.</param>
/// <param name="Streams">How many compressed vectors it sends in an exchange, each with its buffers.</param>
internal readonly record struct MemoryNeed(double ModelSizes, int Streams = 0)
{
    /// <summary>Messages that it keeps beyond those buffers.</summary>
    public int KeptMessages { get; init; }

    /// <summary>Sparse messages that it keeps decoded beyond those buffers.</summary>
    public int KeptEntryLists { get; init; }
}
