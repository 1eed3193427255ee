namespace TorchAdmm.Benchmarks;

/// <summary>Factors of the learning rate, given the step and the length of the run.</summary>
internal static class Schedules
{
    public static double Constant(int step, int steps) => 1;

    /// <summary>After a warm-up over the first twentieth.</summary>
    public static double Cosine(int step, int steps)
    {
        double warmUp = Math.Min(1, (step + 1) / (0.05 * steps));
        return warmUp * (1 + Math.Cos(Math.PI * step / steps)) / 2;
    }

    public static double Linear(int step, int steps) => 1 - (double)step / steps;

    /// <summary>A tenth after half the run, and a hundredth after three quarters.</summary>
    public static double TwoDrops(int step, int steps) =>
        step < 0.5 * steps ? 1
        : step < 0.75 * steps ? 0.1
        : 0.01;

    /// <summary>Up for three tenths of the run, and then down.</summary>
    public static double Triangle(int step, int steps)
    {
        double progress = (step + 0.5) / steps;
        return Math.Min(progress / 0.3, (1 - progress) / 0.7);
    }

    /// <summary>Level, and falling in a line over the last fifth.</summary>
    public static double LateDecay(int step, int steps) => Math.Min(1, 5 * Linear(step, steps));
}
