using TorchAdmm;
using TorchSharp;
using TorchSharp.Modules;

namespace Samples;

/// <summary>An optimizer of one's own. Every weight decays, and then moves by the learning rate against the sign of its gradient.</summary>
internal sealed class SignDescent : OptimizerHelper
{
    public SignDescent(IEnumerable<Parameter> parameters, double rate, double decay)
    {
        Decay = decay;
        var options = new OptimizerOptions { LearningRate = rate, InitialLearningRate = rate };
        _parameter_groups = [new ParamGroup { Parameters = [.. parameters], Options = options }];
    }

    public double Decay { get; }

    public static void Run()
    {
        #region register
        OptimizerTraits.Register<SignDescent>((optimizer, group) => new() { DecoupledWeightDecay = optimizer.Decay });
        #endregion

        InProcessPeers.Run(agents: 4, Train);
    }

    public override torch.Tensor step(Func<torch.Tensor>? closure = null) => _step<ParamGroup>(StepGroup, closure);

    private static void Train(PeerGroup peers)
    {
        const int Steps = 500;
        using var model = Toy.Model();
        using var shard = Toy.ShardOf(peers);
        using var own = new SignDescent(model.parameters(), rate: 0.01, decay: 0.1);
        var schedule = torch.optim.lr_scheduler.CosineAnnealingLR(own, Steps);
        using var optimizer = CompressedAdmm.Wrap(own, model, peers);
        foreach (var batch in shard.Batches(32, Steps))
        {
            using var scope = torch.NewDisposeScope();
            optimizer.zero_grad();
            Losses.CrossEntropy(model, batch).backward();
            optimizer.step();
            schedule.step();
        }

        optimizer.Finish();
        Toy.Score($"Agent {peers.Rank}", model);
    }

    private void StepGroup(ParamGroup group)
    {
        foreach (var weights in group.Parameters)
        {
            if (weights.grad is { } gradient)
                weights.mul_(1 - group.LearningRate * Decay).add_(gradient.sign(), -group.LearningRate);
        }
    }
}
