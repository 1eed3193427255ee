using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>Counts the rows that a model classifies correctly, from the outputs that its loss saw.</summary>
internal static class Accuracy
{
    /// <summary>A batch's loss and hits. The hits are null if this is no classification, or the outputs cannot be told for sure.</summary>
    public static (Tensor Loss, double? Hits) WithLoss(Model model, Objective objective, Batch batch)
    {
        // Watching a user's loss costs a pass, which labels that are values do not repay.
        if (objective.Rows is null && batch.Labels.is_floating_point())
            return (objective.Evaluate(model, batch), null);
        var (loss, output) = WithOutput(model, objective, batch);
        return (loss, output is null ? null : Hits(output, batch.Labels, objective)?.sum().ToDouble());
    }

    /// <summary>A batch's loss and the outputs that it saw, or null if those cannot be told for sure.</summary>
    public static (Tensor Loss, Tensor? Output) WithOutput(Model model, Objective objective, Batch batch)
    {
        if (objective.Rows is { } rows)
        {
            var output = model.CallOn(batch.Features);
            return ((objective with { Fit = (_, _) => rows.Mean(output, batch) }).Evaluate(model, batch), output);
        }

        using var calls = new CallRecorder(model);
        var loss = objective.Evaluate(model, batch);
        return (loss, OutputOf(model, batch.Features, calls)?.alias());
    }

    /// <summary>Which rows are classified correctly, or null if these outputs and labels are no classification.</summary>
    public static Tensor? Hits(Tensor output, Tensor labels, Objective objective)
    {
        long rows = labels.size(0);
        var targets = objective.Rows?.Targets;
        bool areClasses = !labels.is_floating_point() || targets is Targets.Signs or Targets.Classes;
        if (!areClasses || labels.numel() != rows || output.dim() is not (1 or 2) || output.size(0) != rows)
            return null;

        labels = labels.reshape(rows);
        if (output.numel() > rows)
            return output.argmax(1).eq(labels);
        bool isBinary = targets is Targets.Signs || (targets is null && labels.to(ScalarType.Int64).abs().max().ToDouble() <= 1);
        return isBinary ? output.reshape(rows).gt(0).eq(labels.gt(0)) : null;
    }

    // A user's loss may prepare the features, call the model several times, or go around its hooks by calling forward.
    private static Tensor? OutputOf(Model model, Tensor features, CallRecorder calls)
    {
        if (calls.OfModel.Count > 0)
            return calls.OfModel is [var only] ? only.Output : calls.OfModel.Find(call => AreEqual(call.Input, features)).Output;

        var lastInLoss = calls.LastOfParts;
        var callsInLoss = calls.CountOfParts;
        try
        {
            using var notRecording = torch.no_grad();
            var plain = model.forward(features);

            // The loss has run the layers once if this plain pass has just doubled their calls.
            if (lastInLoss is null || calls.CountOfParts != 2 * callsInLoss)
                return null;
            bool lossSawSameFeatures = AreEqual(lastInLoss, calls.LastOfParts!);
            if (lossSawSameFeatures)
                return plain;
            bool lastLayerIsOutput = AreEqual(plain, calls.LastOfParts!);
            return lastLayerIsOutput ? lastInLoss : null;
        }
        catch (ExternalException)
        {
            // The model cannot take the features as they are.
            return null;
        }
    }

    private static bool AreEqual(Tensor left, Tensor right) =>
        left.dtype == right.dtype && left.shape.SequenceEqual(right.shape) && left.allclose(right);

    /// <summary>Keeps what a model is called with and gives, and what the last of its layers gave, until it is disposed.</summary>
    private sealed class CallRecorder : IDisposable
    {
        private readonly List<Action> _removals = [];
        private readonly List<Tensor> _kept = [];

        public CallRecorder(Model model)
        {
            Hook(model, (input, output) => OfModel.Add((Keep(input), Keep(output))));
            foreach (var part in model.modules().OfType<Model>().Distinct().Where(part => part != model))
                Hook(part, (_, output) =>
                {
                    LastOfParts = Keep(output);
                    CountOfParts++;
                });
        }

        public List<(Tensor Input, Tensor Output)> OfModel { get; } = [];

        public Tensor? LastOfParts { get; private set; }

        public int CountOfParts { get; private set; }

        public void Dispose()
        {
            _removals.ForEach(remove => remove());
            _kept.ForEach(tensor => tensor.Dispose());
        }

        private void Hook(Model module, Action<Tensor, Tensor> record) =>
            _removals.Add(
                module
                    .register_forward_hook(
                        (_, input, output) =>
                        {
                            if (input is { IsInvalid: false } && output is not null)
                                record(input, output);
                            return null!;
                        }
                    )
                    .remove
            );

        private Tensor Keep(Tensor tensor)
        {
            _kept.Add(tensor.detach().DetachFromDisposeScope());
            return _kept[^1];
        }
    }
}
