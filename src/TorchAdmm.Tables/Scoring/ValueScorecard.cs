using System.Text.Json.Serialization;

namespace TorchAdmm.Tables;

/// <summary>A regression's errors in the label's own units. The trivial model always gives the mean of the training rows.</summary>
internal sealed class ValueScorecard : Scorecard
{
    private const int MaxExamples = 1000;

    public Moments Labels { get; set; }

    public Errors OfModel { get; set; }

    public Errors OfBaseline { get; set; }

    /// <summary>Some rows drawn evenly from all, for a chart. They never leave the site.</summary>
    [JsonIgnore]
    public List<(double Actual, double Predicted)> Examples { get; } = [];

    public override long Rows => (long)Labels.Count;

    public override IEnumerable<Score> Scores()
    {
        Score Of(string key, string name, Func<Errors, double> figure) => new(key, name, figure(OfModel), figure(OfBaseline));
        return
        [
            Of("rmse", "RMSE", errors => Math.Sqrt(errors.Squared / Rows)),
            Of("mae", "MAE", errors => errors.Absolute / Rows),
            Of("r2", "R²", errors => Labels.Squares > 0 ? 1 - errors.Squared / Labels.Squares : double.NaN),
        ];
    }

    protected override void Add(TableSchema schema, ReadOnlySpan<double> outputs, double label)
    {
        var actual = label * schema.Label.Scale + schema.Label.Shift;
        var predicted = outputs[0] * schema.Label.Scale + schema.Label.Shift;
        Labels = Labels.With(actual);
        OfModel = OfModel.With(predicted - actual);
        OfBaseline = OfBaseline.With(schema.Label.Mean - actual);
        if (Examples.Count < MaxExamples)
            Examples.Add((actual, predicted));
        else if (RandomStream.For(0, Purpose.Holdout, Rows).NextBelow((int)Rows) is < MaxExamples and var place)
            Examples[place] = (actual, predicted);
    }

    protected override void Add(Scorecard other)
    {
        var card = (ValueScorecard)other;
        Labels += card.Labels;
        OfModel += card.OfModel;
        OfBaseline += card.OfBaseline;
    }

    internal readonly record struct Errors(double Absolute, double Squared)
    {
        public static Errors operator +(Errors left, Errors right) => new(left.Absolute + right.Absolute, left.Squared + right.Squared);

        public Errors With(double error) => this + new Errors(Math.Abs(error), error * error);
    }
}
