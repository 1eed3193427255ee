namespace TorchAdmm;

/// <summary>Agents that one thread handles together: a single one, or several whose gradients come from one autograd call.</summary>
internal sealed record ReplicaBatch(Replica[] Replicas, StackedModels? Stack) : IDisposable
{
    /// <summary>Fixed, so that results do not depend on the number of threads.</summary>
    private const int Size = 16;

    public ILossSource Losses => Stack ?? (ILossSource)Replicas[0];

    public static IEnumerable<ReplicaBatch> Form(List<Replica> replicas, TrainingOptions options)
    {
        bool mayStack = options is { BatchAgents: true, IsPersonal: null, Privacy: null } && replicas is [{ Task: DatasetTask }, _, ..];
        if (mayStack && Stacking.Suits(replicas))
            return replicas.Chunk(EvenSize(replicas.Count)).Select(members => new ReplicaBatch(members, new(members)));
        return replicas.Select(replica => new ReplicaBatch([replica], null));
    }

    public void Dispose() => Stack?.Dispose();

    private static int EvenSize(int agents) => (int)Math.Ceiling(agents / Math.Ceiling((double)agents / Size));
}
