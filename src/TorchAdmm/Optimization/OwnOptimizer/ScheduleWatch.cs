namespace TorchAdmm;

/// <summary>
/// Notices a scheduler that starts again after a resume. Nothing leads from an optimizer to its schedulers, so this judges by whether
/// the learning rate goes on changing as it did before the checkpoint.
/// </summary>
internal sealed class ScheduleWatch
{
    /// <summary>How far the rate's relative change in a step may differ from the last one, as a share of that.</summary>
    private const double Tolerance = 0.5;

    private double _rate;

    /// <summary>The logarithm of the last step's rate over that of the step before.</summary>
    private double _change;
    private int _stepsUntilVerdict;

    /// <summary>The first step after this has the restored rate, and the second shows what the scheduler makes of it.</summary>
    public void AfterResuming() => _stepsUntilVerdict = 2;

    /// <summary>Takes the rate of the step that is due, and returns whether the schedule seems to have started again.</summary>
    public bool SeemsRestarted(torch.optim.ILearningRateController group)
    {
        double change = group.LearningRate == _rate ? 0 : Math.Log(group.LearningRate / _rate);
        _rate = group.LearningRate;
        if (_stepsUntilVerdict == 0)
        {
            _change = double.IsFinite(change) ? change : 0;
            return false;
        }

        _stepsUntilVerdict--;
        if (_stepsUntilVerdict > 0)
            return false;

        // A schedule of steps stands still between them, so there it can only be seen to have moved at some time.
        if (_change == 0)
            return change != 0 || group.LearningRate != group.InitialLearningRate;
        return !(Math.Abs(change - _change) <= Tolerance * Math.Abs(_change));
    }

    public void Persist(StateArchive archive)
    {
        archive.Value(ref _rate);
        archive.Value(ref _change);
    }
}
