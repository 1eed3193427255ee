namespace TorchAdmm;

/// <summary>How far one model's validation loss is above another's. They are compared part by part, so that how hard the rows are cancels out.</summary>
internal sealed class LossDifference
{
    private double _parts;
    private double _loss;
    private double _rise;
    private double _squaredRise;

    public double Rows { get; private set; }

    /// <summary>The same difference on training rows, as a sum.</summary>
    public double TrainingRise { get; private set; }

    /// <summary>Of the newer model.</summary>
    public double MeanLoss => _loss / Rows;

    public double MeanRise => _rise / Rows;

    /// <summary>Of <see cref="MeanRise"/>.</summary>
    public double StandardError => Math.Sqrt(Math.Max(0, _squaredRise / Rows - MeanRise * MeanRise) / Math.Max(1, _parts - 1));

    /// <summary>Takes in one agent's losses under both models.</summary>
    public void Add(Validation now, Validation best)
    {
        TrainingRise += now.Training.Sum - best.Training.Sum;
        foreach (var (part, atBest) in now.Parts.Zip(best.Parts))
        {
            double rise = part.Sum - atBest.Sum;
            _parts++;
            Rows += part.Rows;
            _loss += part.Sum;
            _rise += rise;
            _squaredRise += part.Rows > 0 ? rise * rise / part.Rows : 0;
        }
    }

    /// <summary>Adds those of the agents in other processes.</summary>
    public void Pool(Communicator others)
    {
        double[] sums = others.Sum([_parts, Rows, _loss, _rise, _squaredRise, TrainingRise]);
        _parts = sums[0];
        Rows = sums[1];
        _loss = sums[2];
        _rise = sums[3];
        _squaredRise = sums[4];
        TrainingRise = sums[5];
    }
}
