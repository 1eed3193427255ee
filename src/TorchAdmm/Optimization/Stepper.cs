using TorchSharp.Modules;

namespace TorchAdmm;

/// <summary>
/// Runs the rounds of one agent: it stands between the parameters, the rule and any TorchSharp optimizer.
/// A round is <see cref="TryBegin"/> or <see cref="BeginIdle"/>, then <see cref="RunStage"/> for each stage.
/// </summary>
internal abstract class Stepper(Agent agent, ParameterTable table, OptimizerHelper? optimizer) : IDisposable
{
    /// <summary>What schedulers adjust.</summary>
    public virtual IEnumerable<torch.optim.ILearningRateController> Groups => optimizer?.ParamGroups ?? table.Groups;

    protected Agent Agent => agent;

    protected ParameterTable Table => table;

    protected OptimizerHelper? Optimizer => optimizer;

    /// <summary>Takes in the gradients. If one is not finite, it changes nothing and returns that parameter's name.</summary>
    public abstract string? TryBegin();

    /// <summary>Begins a round in which this agent has nothing to add, so that the others need not wait.</summary>
    /// <param name="skipping">Whether its gradient was unusable, as opposed to its training being over.</param>
    public abstract void BeginIdle(bool skipping);

    public abstract void RunStage(int stage);

    /// <summary>Passes a round in silence, as a simulated agent does that is inactive or dead.</summary>
    public abstract void SitOut();

    /// <summary>Runs an averaging of the model, after which training may go on.</summary>
    public virtual void Around(Action averaging) => averaging();

    public virtual void Persist(StateArchive archive)
    {
        if (optimizer is null)
            return;
        using var saved = new MemoryStream();
        if (!archive.Restoring)
            optimizer.save_state_dict(new BinaryWriter(saved));
        byte[] bytes = archive.Block(saved.ToArray());
        if (archive.Restoring)
            Scopes.Outside(() => optimizer.load_state_dict(new BinaryReader(new MemoryStream(bytes))));
    }

    public virtual void Dispose() { }

    protected void StepOptimizer()
    {
        if (optimizer is null)
            return;
        using var section = FinalizerGate.Enter();
        optimizer.step();
    }
}
