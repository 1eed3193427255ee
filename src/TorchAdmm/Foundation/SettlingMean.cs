namespace TorchAdmm;

/// <summary>The plain mean of the first values, which turns into a running average once there are enough. It is 0 before any.</summary>
internal struct SettlingMean
{
    private double _count;

    public double Value { get; private set; }

    /// <param name="latest">The new value.</param>
    /// <param name="memory">The most weight that the past has, below 1.</param>
    public void Add(double latest, double memory)
    {
        _count++;
        Value += Math.Max(1 - memory, 1 / _count) * (latest - Value);
    }
}
