namespace TorchAdmm;

/// <summary>Agents that one thread handles together: a single one, or several whose gradients come from one autograd call.</summary>
internal sealed record ReplicaBatch(Replica[] Replicas, StackedModels? Stack) : IDisposable
{
    /// <summary>Fixed, so that results do not depend on the number of threads.</summary>
    private const int Size = 16;

    public static IEnumerable<ReplicaBatch> Form(List<Replica> replicas, TrainingOptions options) =>
        options is { BatchAgents: true, IsPersonal: null } && replicas is [{ Task: DatasetTask }, _, ..] && StackedModels.Suits(replicas)
            ? replicas.Chunk(EvenSize(replicas.Count)).Select(members => new ReplicaBatch(members, new(members)))
            : replicas.Select(replica => new ReplicaBatch([replica], null));

    public void ComputeGradients(int round)
    {
        if (Stack is null)
        {
            Replicas[0].ComputeGradient(round);
            return;
        }

        Stack.ComputeGradients(round);
        foreach (var replica in Replicas)
            replica.ClipGradient();
    }

    public void Dispose() => Stack?.Dispose();

    private static int EvenSize(int agents) => (int)Math.Ceiling(agents / Math.Ceiling((double)agents / Size));
}
