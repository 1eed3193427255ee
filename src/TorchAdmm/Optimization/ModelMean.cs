using System.Numerics.Tensors;

namespace TorchAdmm;

/// <summary>Gives every agent of a communicator the mean of what their models share.</summary>
internal sealed class ModelMean(ModelState state, Communicator communicator)
{
    /// <summary>
    /// How much an agent's buffers count. One that stopped long ago describes weights that are gone, or still holds its starting values.
    /// </summary>
    public static double WeightOfBuffers(double recentSteps, double mostRecentSteps) =>
        mostRecentSteps == 0 ? 1
        : recentSteps < 1e-6 * mostRecentSteps ? 0
        : recentSteps / mostRecentSteps;

    /// <summary>Returns the square of how far the parameters moved.</summary>
    /// <param name="recentSteps">This agent's steps, with older ones counting less.</param>
    /// <param name="nearly">Whether the parameters' mean is a <see cref="NearMean"/>.</param>
    public double Take(double recentSteps, bool nearly)
    {
        double moved = 0;
        state.Rewrite(0, state.TrainedLength, nearly ? NearMean.Piece : Communicator.Piece, (start, values) =>
        {
            double[] before = values.ToArray();
            if (nearly)
                new NearMean(communicator, state.IsNarrow).Replace(values, [.. state.Stretches(start, values.Length)]);
            else
                communicator.Mean(values, weight: 1, state.IsNarrow);
            moved += Math.Pow(TensorPrimitives.Distance<double>(before, values), 2);
        });
        if (state.Buffers.Any())
            TakeBuffers(WeightOfBuffers(recentSteps, communicator.Reduce<double>([recentSteps], Math.Max)[0]));
        return moved;
    }

    /// <summary>Gives every agent one agent's model instead. Nothing large is sent if they have it already.</summary>
    public void Align(bool isSource)
    {
        ulong hash = ModelState.Hash([.. state.Trained, .. state.Buffers]);
        ulong[] extremes = communicator.Reduce<ulong>([hash, ~hash], Math.Max);
        if (extremes[0] == ~extremes[1])
            return;
        state.Rewrite(0, state.TrainedLength, Communicator.Piece, (_, values) =>
            communicator.Mean(values, isSource ? 1 : 0, state.IsNarrow)
        );
        TakeBuffers(isSource ? 1 : 0);
    }

    /// <summary>Integer buffers are those of an agent that counts in full.</summary>
    private void TakeBuffers(double weight)
    {
        state.Rewrite(state.TrainedLength, state.Length, Communicator.Piece, (_, values) =>
            communicator.Mean(values, weight, state.IsNarrow, finiteOnly: true)
        );
        if (state.Counters.Count > 0)
            ModelState.FromBytes(communicator.Broadcast(weight == 1 ? ModelState.ToBytes(state.Counters) : []), state.Counters);
    }
}
